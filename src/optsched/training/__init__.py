"""ResNet and OLMo runs, their data and their sweeps. Internal.

`resnet`, `language` and the preparation of data need the training environment, and are
reached through `launch`. The rest plans and collects runs, and never imports torch.
"""
