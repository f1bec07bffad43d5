// Package manual runs the README and the tutorials as they are written, and checks the links of the docs.
package manual
