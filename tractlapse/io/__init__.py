"""Reading and writing files. File conventions end here."""
