"""Files as bytes and text: safe writing, compression, decoding, and the work folder's format."""
