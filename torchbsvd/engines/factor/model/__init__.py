"""The factor engine's model: named blocks, terms of eta and priors, behind one `Target`."""
