"""One `Analysis` for each kind of family. No code above this folder asks which kind it has."""
