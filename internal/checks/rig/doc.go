// Package rig holds only tests. They run web apps and workers as real processes,
// break what those depend on, and count at the vendors' fakes which events
// arrive. They need Linux. docs/rig.md says how to run and read them.
package rig
