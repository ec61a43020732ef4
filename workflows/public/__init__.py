"""The public Nipype interfaces, which `tractlapse.interfaces` offers. Each runs a part of the command's graphs."""
