"""From a guess to a verdict: evidence, decisions and the loop over meshes."""
