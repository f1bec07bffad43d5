package sqlitefile

import "os"

// Disk describes the file system that holds a file, in bytes.
type Disk struct {
	Size, Free int64
	// File is the size of the file itself, without its log.
	File int64
}

// DiskOf measures the disk under path, and reports whether the system could tell.
func DiskOf(path string) (Disk, bool) {
	info, err := os.Stat(path)
	if err != nil {
		return Disk{}, false
	}
	size, free := diskSpace(path)
	return Disk{Size: size, Free: free, File: info.Size()}, size > 0
}
