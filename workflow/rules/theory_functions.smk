def with_variants(kinds):
    """The names of these entries, and of their variants."""
    return [name for name, found in ENTRIES.items() if found.kind in kinds]


def study_files(name):
    """What the study of an entry writes."""
    kind, section = ENTRIES[name]
    if kind not in PAIR_KEYS:
        return [f"results/studies/{name}.csv"]
    pairs = dict.fromkeys(pair for key in PAIR_KEYS[kind] for pair in getattr(section, key))
    return [f"results/studies/{name}/a{pair.a!r}_b{pair.b!r}.csv" for pair in pairs]


def study_code(wildcards):
    return fingerprint(f"optsched.studies.{ENTRIES[wildcards.study].kind}")
