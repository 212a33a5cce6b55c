"""A CT scan's sharpness in the plane and its slice thickness, and the linear filters that change them."""
