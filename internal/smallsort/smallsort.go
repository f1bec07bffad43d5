// Package smallsort sorts where speed does not matter. Each element type of [slices.SortFunc]
// adds about 40 kB to a program, and the size of a program on package core is limited.
package smallsort

import "sort"

// Func is [slices.SortStableFunc], with the same code for every type.
func Func[E any](s []E, compare func(a, b E) int) {
	sort.SliceStable(s, func(i, j int) bool { return compare(s[i], s[j]) < 0 })
}
