"""Response factors from standards or spiked samples, which turn measured amounts into true mM."""
