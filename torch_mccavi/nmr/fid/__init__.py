"""From FID to spectrum. `pipeline` runs `transform`, `water`, `phasing` and `baseline`, in that order."""
