"""Figures as small PNG files, which carry a description of what was drawn."""

import io

import numpy as np
from PIL import Image, PngImagePlugin

DOTS_PER_INCH = 90
_COLOURS = 64


def description(figure):
    """Sum up a figure's words and numbers. Unlike its pixels, these are the same on any machine."""
    words = []
    numbers = [np.zeros(1)]
    for ax in figure.axes:
        words += [ax.get_title(), ax.get_xlabel(), ax.get_ylabel()]
        words += ax.get_legend_handles_labels()[1]
        numbers += [line.get_xydata() for line in ax.lines]
        numbers += [path.vertices for shapes in ax.collections for path in shapes.get_paths()]
        numbers += [image.get_array() for image in ax.images]
    values = np.concatenate([np.ravel(each) for each in numbers])
    return f"{' | '.join(words)} | {np.nanmean(np.arctan(values)):.4f}"


def stored_description(path):
    with Image.open(path) as image:
        return image.text["Description"]


def smaller(png, about=""):
    """Return a PNG image with few colours, which takes about a third of the space."""
    with Image.open(io.BytesIO(png)) as image:
        reduced = image.convert("RGB").quantize(_COLOURS, Image.Quantize.MAXCOVERAGE)
    details = PngImagePlugin.PngInfo()
    details.add_itxt("Description", about)
    content = io.BytesIO()
    reduced.save(content, "PNG", optimize=True, pnginfo=details)
    return content.getvalue()


def png_of(figure):
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=DOTS_PER_INCH)
    return smaller(content.getvalue(), description(figure))
