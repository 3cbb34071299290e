"""The models and their optimizers. All but `recipe` need the training environment."""
