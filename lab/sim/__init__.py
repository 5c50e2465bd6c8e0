"""The simulator: the daemons' own protocol objects in virtual time. One seed fixes a whole run."""
