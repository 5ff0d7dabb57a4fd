"""How frames follow from an object under known OTFs, and the object from the frames."""
