from typing import Any

import click

import ctdenoise
from ctdenoise.cli import options
from ctdenoise.cli.terminal import print_warnings
from ctdenoise.simulate.choices import PHANTOMS


@click.command("phantom")
@click.argument("kind", type=click.Choice(PHANTOMS), metavar="KIND")
@click.argument("output", type=options.PATH)
@click.option(
    "--size",
    "--shape",
    "shape",
    type=options.NumberList(int, (2, 3), reverse=True),
    metavar="X,Y,Z",
    help="In voxels. Two numbers give a single slice.",
)
@options.spacing_option("Voxel size in mm.")
@options.file_option("--mask", "Also write the liver mask of the body phantom.")
@options.writing_options
@options.common_options()
def command(**given: Any) -> None:
    """Write a noise-free test object.

    KIND is shepp-logan (values from 0 to 1), tubes (six thin tubes in air), low-contrast (faint discs), inserts (a
    water cylinder with five rods) or body (a chest with lungs, liver, bone and a calcification).

    \b
    Examples:
      ctdenoise phantom shepp-logan head.nii --size 256,256,16
      ctdenoise phantom body body.nii.gz --mask liver.nii.gz
    """
    print_warnings(ctdenoise.phantom_file(**given))
