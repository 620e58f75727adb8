"""pandapipes nets, saved or live. pandapipes itself is never imported."""
