"""Typesets each `math` block as MathML while the site is built, so that readers' browsers load no script."""

import re

from latex2mathml.converter import convert


def on_page_markdown(markdown, **_):
    def typeset(block):
        return f'<div class="equation">{convert(" ".join(block[1].split()), display="block")}</div>'

    return re.sub(r"^```math\n(.*?)^```", typeset, markdown, flags=re.S | re.M)
