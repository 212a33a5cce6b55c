import ij.ImagePlus;
import ij.io.Opener;
import ij.measure.Calibration;
import ij.process.ImageProcessor;

/** Prints a line for each TIFF: the unit of values, the unit of length, the voxel size, and every value as shown. */
public class ShowInImageJ {
    public static void main(String[] paths) {
        for (String path : paths) {
            ImagePlus image = new Opener().openImage(path);
            Calibration scale = image.getCalibration();
            StringBuilder line = new StringBuilder(scale.getValueUnit() + ";" + scale.getUnit() + ";");
            line.append(scale.pixelDepth + " " + scale.pixelHeight + " " + scale.pixelWidth + ";");
            for (int z = 1; z <= image.getStackSize(); z++) {
                ImageProcessor plane = image.getStack().getProcessor(z);
                plane.setCalibrationTable(scale.getCTable());
                for (int y = 0; y < image.getHeight(); y++)
                    for (int x = 0; x < image.getWidth(); x++)
                        line.append(plane.getPixelValue(x, y) + " ");
            }
            System.out.println(line);
        }
    }
}
