"""The options of the built-in models. A fit receives each one that it names as a parameter.

They stand apart from the models, so that ``--help`` need not load NumPy.
"""

from hydiprep.options import Option

NOISE_FLOOR = Option(
    "noise_floor",
    "text",
    "how the floor is treated (default: threshold for dsi, as published; rician for the others)",
    choices=("rician", "threshold", "none"),
)
MODEL_OPTIONS = (
    NOISE_FLOOR,
    Option(
        "tensor_bmax",
        "positive",
        "highest b of the inner tensor (default 1500) and of fwdti (default all)",
        metavar="B",
    ),
    Option("po_bmax", "positive", "integrate Po out to this b, which all sites reach", metavar="B"),
    Option(
        "fibre_radius",
        "positive",
        "radius of quaq's cylinders, in µm",
        metavar="MICRONS",
        aliases=("--fiber-radius",),
    ),
    Option(
        "dki_bmax",
        "positive",
        "highest b of dki (default about 3000, and more in slower tissue)",
        metavar="B",
    ),
    Option(
        "noddi_dpar",
        "positive",
        "diffusivity along neurites (default 0.0017; fitted in fixed tissue)",
        metavar="MM2/S",
    ),
    Option(
        "noddi_diso",
        "positive",
        "diffusivity of free water (default 0.003; 0.002 in fixed tissue)",
        metavar="MM2/S",
    ),
    Option(
        "tissue_state",
        "text",
        "for noddi (default auto: fixed if its fibres are slower than a living brain's)",
        choices=("auto", "living", "fixed"),
    ),
    Option(
        "dsi_r2_weighted",
        "switch",
        "weight the radial integral of dsi's ODF by r²",
        parameter="r2_weighted",
    ),
)
