"""The options of a pandapipes net: its friction model, and what it asks for beyond steady flow."""

import re
from collections.abc import Mapping
from typing import Any

from gasjax._errors import notify
from gasjax._io.draft import Draft
from gasjax._io.pandapipes.contents import Contents
from gasjax._network.values import shown

# Our law for each of pandapipes' models, by the small letters of its name.
_FRICTION = {"nikuradse": "nikuradse_laminar", "colebrook": "colebrook", "swameejain": "swamee_jain"}


def read(contents: Contents, draft: Draft) -> None:
    options = {**contents.options, **contents.last_run}
    model = _friction_model(options)
    law = _law_of(model)
    if law is None:
        draft.unknown_friction = (
            f"its friction model {shown(model)} is none of pandapipes' own; choose a law in its place, "
            'as in friction="colebrook" (--friction colebrook)'
        )
    else:
        draft.document["friction"] = law
        if law != _law_of(_friction_model(contents.options)):
            notify(f"{draft.source}: using the friction model of its last pipeflow, {model.lower()}")
    beyond = []
    if options.get("mode", "hydraulics") != "hydraulics":
        beyond.append("heat transfer")
    if options.get("transient"):
        beyond.append("transient flow")
    if beyond:
        draft.caveat(f"{draft.source}: left out, though its options ask for it: {' and '.join(beyond)}")


def _friction_model(options: Mapping[str, Any]) -> str:
    """The model's name. From 0.18 a live net holds an object, and a file the text that the object prints."""
    model = options.get("friction_model", "nikuradse")
    if isinstance(model, str):
        return model.partition("(")[0]
    kind = type(model)
    # A user's class may compute anything, whatever it is called or derived from.
    is_built_in = kind.__module__.partition(".")[0] == "pandapipes"
    return kind.__name__ if is_built_in else f"{kind.__module__}.{kind.__name__}"


def _law_of(model: str) -> str | None:
    return _FRICTION.get(re.sub("[-_ ]", "", model.lower()))
