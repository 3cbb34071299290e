# Included last: under `--profile slurm` it gives the site's settings to every rule, so that no
# rule has to know about SLURM. Resources that a rule or --set-resources has set are left alone.
if ON_CLUSTER:
    for each in workflow.rules:
        if any(path.startswith(("results/figures/", "results/tables/")) for path in each.output):
            workflow.localrules(each.name)
        if settings.cluster.account:
            each.resources.setdefault("slurm_account", settings.cluster.account)
        if settings.cluster.cpu_partition and "gpu" not in each.resources:
            each.resources.setdefault("slurm_partition", settings.cluster.cpu_partition)
