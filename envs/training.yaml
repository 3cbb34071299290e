# The pins of training.txt, for conda. Keep the two lists equal.
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - ai2-olmo==0.6.0
      - datasets==5.2.0
      - numpy==1.26.4
      - pyarrow==25.0.1
      - tokenizers==0.23.3
      - torch==2.14.1
      - torchvision==0.29.1
      - scikit-learn==1.9.1
      - torchmetrics==1.9.0
      - wandb==0.31.0
