"""``cluster_dipoles``: the sources that recur in many fits."""
