"""Reading the files that people have, and writing files without ever leaving half of one."""
