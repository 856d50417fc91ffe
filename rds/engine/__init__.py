"""The compiled cocycle: it feeds the noise of any base to a kernel of any back end."""
