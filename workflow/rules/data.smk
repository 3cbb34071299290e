# These rules declare only a marker, since Snakemake deletes outputs before each attempt. Their
# real files stay, so a rerun resumes or finds nothing to do. Those that need a network are local.


rule download:
    """Fetch one file, and verify its checksum."""
    output:
        touch("data/downloads/{file}.verified"),
    log:
        "results/logs/download/{file}.log",
    localrule: True
    conda:
        "../../envs/theory.yaml"
    params:
        url=lambda wildcards: DOWNLOADS[f"data/downloads/{wildcards.file}"].url,
        checksum=lambda wildcards: DOWNLOADS[f"data/downloads/{wildcards.file}"].checksum,
    script:
        "../scripts/download.py"


rule fetch:
    """All that the experiments need a network for."""
    input:
        TRAINING_READY,
        [download_markers(model) for model in MODELS],


rule prepare_images:
    """Convert the images into arrays that can be memory-mapped."""
    input:
        TRAINING_READY,
        download_markers("resnet"),
    output:
        touch(EXPERIMENTS["resnet"].data.marker),
    log:
        f"results/logs/{SCALE}/prepare_images.log",
    conda:
        "../../envs/training.yaml"
    resources:
        runtime=lambda wildcards, attempt: budget.preparation_minutes(
            EXPERIMENTS["resnet"], attempt
        ),
        mem_mb=lambda wildcards, attempt: 2000 * attempt,
    params:
        command=lambda wildcards: commands.prepare_command(TRAINING_PYTHON, EXPERIMENTS["resnet"]),
    shell:
        "{params.command:q} > {log:q} 2>&1"


rule prepare_tokens:
    """Tokenise as much text as the longest run needs."""
    input:
        TRAINING_READY,
        download_markers("lm"),
    output:
        touch(EXPERIMENTS["lm"].data.marker),
    log:
        f"results/logs/{SCALE}/prepare_tokens.log",
    conda:
        "../../envs/training.yaml"
    threads: settings.cluster.tokenizer_cpus
    resources:
        runtime=lambda wildcards, attempt: budget.preparation_minutes(EXPERIMENTS["lm"], attempt),
        mem_mb=lambda wildcards, attempt: 4000 * attempt,
        cpus_per_task=settings.cluster.tokenizer_cpus,
    params:
        command=lambda wildcards: commands.prepare_command(TRAINING_PYTHON, EXPERIMENTS["lm"]),
    shell:
        "RAYON_NUM_THREADS={threads} {params.command:q} > {log:q} 2>&1"
