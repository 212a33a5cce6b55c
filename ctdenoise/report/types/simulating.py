from ctdenoise.report.types.common import Content, Image, Output, Settings


class SimulationReport(Content):
    input: Image
    output: Output
    model: str
    seed: int
    parameters: Settings


class WrittenImage(Image):
    dtype: str


class PhantomReport(Content):
    kind: str
    output: WrittenImage
