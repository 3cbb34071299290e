# Every parameter of every figure. An unknown key or a bad value stops Snakemake before any job.

# ---- Theory (docs/figures.md, docs/configuration.md) ----
# {first, last, count} is a range, evenly spaced in its logarithm. `features` may be inf.
# Each entry is self-contained, so that editing it reruns that entry alone.
# A claim about an exponent is judged at each of its entry's `claim_pairs` (docs/claims.md).
theory:
  fig1c:
    a: 2.3
    b: 1.75
    features: 2000
    smaller_features: [125, 500]
    noise: 0.5
    batch: 8
    horizons: {first: 128, last: 8192, count: 7}
    rates: {first: 0.003, last: 1.3, count: 36}
  fig2:
    easy: {a: 3.5, b: 2}
    hard: {a: 3.5, b: 5}
    features: 500
    noise: 0.5
    batch: 5
    lr_max: 1
    horizons: {first: 100, last: 100000, count: 7}
  fig3:  # targets are scaled to unit power
    easy: {a: 2.3, b: 1.5, features: 2000, noise: 0.5, batch: 4}
    hard: {a: 1.3, b: 2.8, features: 1500, noise: 0.7, batch: 4}
    lr_max: 1
    free_lr_max: 10000
    horizons: {first: 32, last: 1024, count: 6}
    scan_a: [1.5, 2.1, 2.8, 3.5, 4.5]  # in place of the hard case's a
    claim_pairs:
      - {a: 2.3, b: 1.5}
      - {a: 3.5, b: 2}
      - {a: 2.5, b: 2}
      - {a: 1.3, b: 2.8}
      - {a: 2, b: 3}
      - {a: 3.5, b: 5}
    claim_horizons: {first: 100, last: 1e6, count: 5}  # at N = inf
  fig5:
    easy: {a: 3.5, b: 2}
    hard: {a: 3.5, b: 5}
    features: 1000
    noise: 0.5
    batch: 5
    lr_max: 1
    steps: 3162
  fig6:
    a: 3.5
    b: 5
    features: 500
    noise: 0.5
    batch: 5
    lr_max: 1
    level: 0.15  # t_s is where the rate first falls to this
    horizons: {first: 100, last: 100000, count: 13}
    long_horizons: {first: 100, last: 1e9, count: 22}  # at N = inf
    fit_from: 1e6
    claim_pairs:
      - {a: 3.5, b: 5}
      - {a: 1.5, b: 2}
      - {a: 2, b: 3}
      - {a: 2, b: 4}
      - {a: 2.5, b: 3}
      - {a: 1.8, b: 2.4}
  fig7:  # the teacher has infinitely many features
    easy: {a: 2, b: 1.5}
    hard: {a: 1.5, b: 2}
    noise: 0.5
    batch: 5
    features: [8, 32, 128, 512, 2048]
    horizons: {first: 10, last: 1e7, count: 13}
    compute: {first: 1e3, last: 1e13, count: 11}
    fit_from: 1e10
    claim_pairs:
      - {a: 2, b: 1.5}
      - {a: 2.5, b: 2}
      - {a: 3, b: 1.5}
      - {a: 1.5, b: 2}
      - {a: 2, b: 3}
      - {a: 1.8, b: 2.4}
    claim_horizons: {first: 2e6, last: 5e8, count: 6}
  fig8:
    a: 3.5
    b: 2
    features: 1000
    noise: 0.5
    batch: 5
    lr_max: 1
    budgets: {first: 1000, last: 1e7, count: 9}
    samples: 100000  # the budget whose runs are drawn
  exponents:
    easy: {a: 3.5, b: 2}
    hard: {a: 3.5, b: 5}
    features: inf
    noise: 0.5
    batch: 5
    lr_max: 1
    horizons: {first: 100, last: 1e9, count: 15}
    fit_from: 1e6
    claim_pairs:
      - {a: 3.5, b: 2}
      - {a: 2, b: 1.5}
      - {a: 2.5, b: 2}
      - {a: 4, b: 3}
      - {a: 3.5, b: 5}
      - {a: 1.5, b: 2}
      - {a: 2, b: 3}
      - {a: 2, b: 4}
      - {a: 2.5, b: 3}
  scaling_form:
    easy: {a: 3.5, b: 2}
    hard: {a: 3.5, b: 5}
    features: inf
    noise: 0.5
    batch: 5
    horizons: {first: 1e6, last: 1e9, count: 4}
    xi: [0, 0.15, 0.3, 0.6, 0.75]  # each phase adds its predicted best
    delta: [0, 0.25, 0.5, 1, 2, 3, 5, 9]
    claim_pairs:
      - {a: 3.5, b: 2}
      - {a: 2, b: 1.5}
      - {a: 2.5, b: 2}
      - {a: 4, b: 3}
      - {a: 3.5, b: 5}
      - {a: 1.5, b: 2}
      - {a: 2, b: 3}
      - {a: 2, b: 4}
      - {a: 2.5, b: 3}
  phase_map:
    a: [1.25, 1.5, 2, 2.5, 3.5, 5]
    b: [1.25, 1.5, 2, 2.5, 3.5, 5]
    features: inf
    noise: 0.5
    batch: 5
    horizons: {first: 1e7, last: 1e9, count: 3}  # for the exponent
    steps: 100000  # for the comparison of schedules
  sampled:  # the recursions against real runs
    a: 2
    b: 1.5
    features: 10
    noise: 0.5
    batch: 4
    steps: 40
    peak: 0.5
    beta: 0.3
    runs: 50000
    seed: 0
  degenerate:  # rate schedules with their matched batches
    a: 3.5
    b: 2
    features: 1000
    noise: 0.5
    batch: 5
    samples: 1e7
    steps: 50000
  momentum_limit:  # not in the default target
    pairs:
      - {a: 1.3, b: 2.8}
      - {a: 1.2, b: 1.6}
      - {a: 1.5, b: 2}
      - {a: 2, b: 2.8}
      - {a: 1.5, b: 4}
      - {a: 2.5, b: 4}
      - {a: 3.5, b: 5}
    features: inf
    noise: 0.7
    batch: 4
    lr_max: 1
    free_lr_max: 1e12
    horizons: {first: 100, last: 1e7, count: 6}
  tolerances:  # of the claims
    standard_errors: 4
    exponent: 0.01
    relative: 0.05

# ---- Deep-learning experiments (docs/experiments.md) ----

scale: auto  # laptop or paper; auto is paper under `--profile slurm`, and laptop otherwise
training_python: null  # a Python that has envs/training.txt; null builds .venv-training with pip
base_python: null  # the Python 3.11 or 3.12 to build it from; null is the one that runs Snakemake
torch_build: null  # null is PyPI's, which needs NVIDIA driver 580 or later; cu126 needs 525
torch_index: https://download.pytorch.org/whl  # where other builds come from, or your site's mirror
use_cpu: false  # true lets runs that ask for GPUs train on the CPU

# Local copies. Each null is downloaded into data/ on first need.
cifar5m_dir: null  # holds part0.npz to part5.npz
fashion_mnist_dir: null  # holds the four IDX files, gzipped or not
c4_dir: null  # holds the c4-*.json.gz shards, or a folder en/ that does
text_dir: null  # any folder of text files, to train on in place of C4
tokenizer_file: null  # GPT-2's tokenizer.json

# Your site's settings for `--profile slurm` (docs/cluster.md). A null leaves the choice to SLURM.
cluster:
  account: null
  gpu_partition: null  # these four are for jobs with GPUs,
  gpu_constraint: null
  gpu_qos: null
  gpu_reservation: null
  cpu_partition: null  # and these for jobs without
  cpu_constraint: null
  cpu_qos: null
  cpu_reservation: null
  gpu_model: null  # a type that `sinfo -o %G` prints, such as a100
  gpu_option: gpus  # or gres, at a site that takes --gres and not --gpus
  cpus_per_gpu: 2
  tokenizer_cpus: 16
  max_minutes: 1440  # no job asks for more; longer work resumes in further jobs
  setup: []  # shell lines to run before training, such as [module load python/3.11]
  require_shared_locks: true  # false accepts a file system whose locks do not reach other nodes

# Values marked "ours" are in neither the paper nor its authors' notebook.
experiments:
  paper:
    resnet:
      data: cifar5m
      image_size: 32
      stream_shift: null  # one pass; a number streams images moved by up to that many pixels
      width: 32
      depth: 5  # residual blocks
      stem_stride: 1
      batch: 32
      warmup: 0
      horizons: [1000, 2500, 5000, 10000, 25000, 50000]
      rates: [0.00316, 0.00591, 0.011, 0.0206, 0.0385, 0.072, 0.134, 0.251]  # 10^−2.5 to 10^−0.6
      decay_power: 1  # the annealed rate is rate × (1 − t/T)^decay_power
      anneal_exponents: [0.6, 0.7, 0.8, 0.9]  # ours: fig9 anneals over the last T^δ steps
      widths: [8, 16, 32, 64]  # fig1 compares these at width_horizon
      width_horizon: 25000
      seeds: [0, 1]  # ours
      loss: training  # or held_out: the loss that figures show and claims judge; tables hold both
      average_steps: 2000  # the training loss is the mean over this many last steps,
      average_share: 1.0  # or over this share of the run if that is fewer
      common_rate: 0.072  # fig4's loss over time; null takes the best annealed rate
      held_out: 10000  # images
      shuffle_window: 65536  # ours: examples are shuffled within windows of this many
      evaluate_every: 500  # ours
      checkpoint_every: 5000
      stack: 8  # the most rates that train as one network
      job_per: sweep  # a job trains one seed of one schedule; run makes a job of each stack
      gpus: 1
      steps_per_second: 110  # over all of a stack; from the paper's 15 minutes for a run alone
    lm:
      width: 768
      depth: 12
      head_width: 64
      context: 1024  # ours
      vocabulary: 50257  # fewer keeps the most frequent tokens, and merges the rest
      batch: 240  # ours: sequences a step, over all GPUs
      microbatch: 16  # ours: sequences at once on one GPU
      warmup: 500  # ours
      horizons: [6000, 12000, 24000, 48000]  # ours: 1.5 to 11.8 billion tokens
      rates: [0.00015, 0.0003, 0.0006, 0.0012, 0.0024, 0.0048, 0.0096]  # ours
      widths: [384, 768, 1024]  # ours
      width_horizon: 6000  # ours
      betas: [0.9, 0.999]
      epsilon: 1.0e-8
      weight_decay: 0.1
      # The paper leaves the next three open. They follow OLMo's own config of this shape.
      weight_tying: false  # ours
      clip: 1.0  # ours: the largest gradient norm, or null
      cosine_floor: 0.1  # ours: the share of its peak at which the cosine ends
      precision: bf16  # ours: autocast on GPUs; weights, Adam and the loss stay in fp32
      seeds: [0]  # ours
      loss: held_out  # ours
      held_out: 1920  # ours: sequences
      shuffle_window: 65536  # ours
      evaluate_every: 500
      checkpoint_every: 1000
      stack: 1  # 1 trains with OLMo's own Trainer
      job_per: run
      gpus: 3
      steps_per_second: 1.4  # sizes time requests; from the paper's 1 to 10 hours a run
  laptop:  # all ours
    resnet:
      data: fashion_mnist
      image_size: 16
      stream_shift: 2  # an endless stream of images, freshly shifted and mirrored
      width: 8
      depth: 2
      stem_stride: 2
      batch: 8
      warmup: 25
      horizons: [200, 400, 800, 1600, 3200, 6400, 12800]
      rates: [0.004, 0.0063, 0.01, 0.016, 0.025, 0.04, 0.063, 0.1, 0.16, 0.25]
      decay_power: 1
      anneal_exponents: [0.6, 0.8]
      widths: [4, 8, 16]
      width_horizon: 800
      seeds: [0, 1, 2]
      loss: training
      average_steps: 2000
      average_share: 0.15
      held_out: 2000
      shuffle_window: 65536
      evaluate_every: 800
      checkpoint_every: 3200
      stack: 10
      job_per: sweep
      gpus: 0
      steps_per_second: 1400
    lm:
      width: 32
      depth: 2
      head_width: 16
      context: 16
      vocabulary: 256
      batch: 8
      microbatch: 32
      warmup: 25
      horizons: [200, 400, 800, 1600, 3200, 6400]
      rates: [0.0003, 0.0005, 0.0009, 0.0015, 0.0026, 0.0045, 0.008, 0.014]
      widths: [16, 32, 64]
      width_horizon: 400
      betas: [0.9, 0.999]
      epsilon: 1.0e-8
      weight_decay: 0.1
      weight_tying: false
      clip: 1.0
      cosine_floor: 0.1
      precision: fp32
      seeds: [0, 1, 2]
      loss: training
      average_steps: 2000
      average_share: 0.15
      held_out: 1024
      shuffle_window: 16384
      evaluate_every: 800
      checkpoint_every: 1600
      stack: 8
      job_per: sweep
      gpus: 0
      steps_per_second: 370
  tolerances:
    rate_exponent: 0.1  # the best rate goes as T^−ξ: it "falls" above this ξ, and is level within it
    loss_gain: 0.0  # the share of the loss by which a short anneal must win
  sources:
    cifar5m:
      url: https://storage.googleapis.com/gresearch/cifar5m
      train: [part0.npz, part1.npz]  # each of parts 0 to 4 lasts for 31,000 steps
      held_out: [part5.npz]
      megabytes: 3080  # a file
      checksums:  # from a third party's script, and not confirmed against the files
        part0.npz: md5:0EAcjCr5beUHP70wXkCzCg==
        part1.npz: md5:egr653IGpD9NkTTF8/kLzg==
        part2.npz: md5:DMtrPcJQVKkb/DzkHVM5lw==
        part3.npz: md5:tztwlRtvbRzundi0TB/mIA==
        part4.npz: md5:+JOEKAPUa237HeBKcaZ1jw==
        part5.npz: md5:Gq+nsuqJjhxmIF1adAxyug==
    fashion_mnist:
      url: http://fashion-mnist.s3-website.eu-central-1.amazonaws.com
      train: [train-images-idx3-ubyte.gz, train-labels-idx1-ubyte.gz]
      held_out: [t10k-images-idx3-ubyte.gz, t10k-labels-idx1-ubyte.gz]
      megabytes: 8  # a file, on average
      checksums:  # torchvision's
        train-images-idx3-ubyte.gz: md5:8d4fb7e6c68d591d4c3dfef9ec88bf0d
        train-labels-idx1-ubyte.gz: md5:25c81989df183df01b3e8a0aad5dffbe
        t10k-images-idx3-ubyte.gz: md5:bef4ecab320f06d8554ea6380940ec79
        t10k-labels-idx1-ubyte.gz: md5:bb300cfdad3c16e7a12a480ee83cd310
    c4:
      url: https://huggingface.co/datasets/allenai/c4/resolve/main/en
      checksums: {}  # by file name; other shards are held to the SHA-256 that the hub announces
      tokens_per_shard: 150000000  # a low estimate, which decides how many shards are fetched
      megabytes_per_shard: 319
    tokenizer:
      url: https://huggingface.co/openai-community/gpt2/resolve/main/tokenizer.json
      checksum: sha256:8414cab924d8b9b33013f0d221c5862f365ee9be39c5c2bfae8a5a9e970478a6

# `snakemake closed_loop`: plan a long run from short ones, with the laptop models above.
closed_loop:
  factor: 4  # the long runs' steps, over the short runs'
  evaluations: 25  # held-out losses in a short run
  seeds: [1, 2, 3]  # of the runs that are compared
  tuning_seed: 0  # of the short runs, and of the runs that tune linear and cosine decay
  tuning_runs: 5  # at most, for each; the search stops once the best peak has worse on both sides
  tuning_ratio: 1.6  # between the peaks tried
  resnet:
    steps: 800
    rates: [0.025, 0.05, 0.1]  # a WSD run at each, and a linear decay from the middle one
  lm:
    steps: 800
    rates: [0.001, 0.002, 0.004]
