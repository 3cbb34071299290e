# Included last: under `--profile slurm` it gives the site's settings to every rule, so that no
# rule has to know about SLURM. Resources that a rule or --set-resources has set are left alone.
if ON_CLUSTER:
    executor.install()
    # `cores: all` counts the login node's cores, and would cap the threads of every job.
    workflow.register_resource("_cores", sys.maxsize)
    for each in workflow.rules:
        if any(path.startswith(("results/figures/", "results/tables/")) for path in each.output):
            workflow.localrules(each.name)
        on_gpu = "gpu" in each.resources or "gres" in each.resources
        for name, value in requests.site_resources(settings.cluster, on_gpu).items():
            each.resources.setdefault(name, value)


onstart:
    check_first()
