package model

import "hash/maphash"

// PartitionID stands for a partition's name, which may be personal and of any length. It
// means nothing outside this process. Zero says that the task has not been given one.
type PartitionID uint64

var partitionSeed = maphash.MakeSeed()

// PartitionOf returns the id of a name.
func PartitionOf(name string) PartitionID {
	return PartitionID(max(maphash.String(partitionSeed, name), 1))
}
