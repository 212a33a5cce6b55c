"""The papers that the methods cite."""

# Those whose equations the filters follow.
MENDRIK = (
    "Mendrik, Vonken, Rutten, Viergever and van Ginneken, Noise reduction in computed tomography scans using 3-D "
    "anisotropic hybrid diffusion with continuous switch, IEEE Trans. Med. Imaging, 2009. doi:10.1109/TMI.2009.2022368"
)
MICHEL_GONZALEZ = (
    "Michel-González, Cho and Lee, Geometric nonlinear diffusion filter and its application to X-ray imaging, "
    "BioMed. Eng. OnLine 10:47, 2011. doi:10.1186/1475-925X-10-47"
)
HUSSAIN = (
    "Hussain, Shourov and Khan, Towards real-time 3D geometric nonlinear diffusion filter and its application to "
    "CT and MR imaging."
)
PLATERO = "Platero, Sanguino and Velasco, Nonlinear diffusion filters without parameters for image segmentation."

# Those in which the older filters first appeared.
KOENDERINK = "Koenderink, The structure of images, Biol. Cybern. 50:363-370, 1984."
PERONA_AND_MALIK = (
    "Perona and Malik, Scale-space and edge detection using anisotropic diffusion, IEEE Trans. Pattern Anal. Mach. "
    "Intell. 12(7):629-639, 1990."
)
CATTE = (
    "Catté, Lions, Morel and Coll, Image selective smoothing and edge detection by nonlinear diffusion, SIAM J. Numer. "
    "Anal. 29(1):182-193, 1992."
)
WEICKERT_BOOK = "Weickert, Anisotropic Diffusion in Image Processing, Teubner, Stuttgart, 1998."
WEICKERT_CED = "Weickert, Coherence-enhancing diffusion filtering, Int. J. Comput. Vis. 31(2-3):111-127, 1999."
FRANGAKIS = (
    "Frangakis and Hegerl, Noise reduction in electron tomographic reconstructions using nonlinear anisotropic "
    "diffusion, J. Struct. Biol. 135:239-250, 2001."
)
FERNANDEZ = (
    "Fernández and Li, An improved algorithm for anisotropic nonlinear diffusion for denoising cryo-tomograms, "
    "J. Struct. Biol. 144:152-161, 2003."
)
