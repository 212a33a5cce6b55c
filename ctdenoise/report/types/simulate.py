from ctdenoise.report.types.common import Image, Output, ReportContent, Settings


class SimulationReport(ReportContent):
    input: Image
    output: Output
    model: str
    seed: int
    parameters: Settings


class WrittenImage(Image):
    dtype: str


class PhantomReport(ReportContent):
    kind: str
    output: WrittenImage
