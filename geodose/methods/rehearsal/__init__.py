"""M8: a response from contrasts between neighbours, and sets sized by rehearsed errors.

An outcome is modelled as its site's level, plus the response, plus the land, plus noise. The
response is the part that depends on the dose. The land is the part that depends only on place and
features. A rehearsal holds out some observed units and predicts them as if they were targets.
"""
