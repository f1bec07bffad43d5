package filequeue

import (
	"context"

	"github.com/postlude-dev/postlude/internal/storage/sqlitefile"
	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// maxReserve is the disk space that the queue leaves free for its write-ahead log.
// A small volume keeps a third of its size instead.
const maxReserve = 64 << 20

// room measures the service's backlog and the disk. Free pages inside the file
// count as free, and pages that are so far only in the log as used.
func (q *queue) room(ctx context.Context, db querier, service string) (backend.Room, error) {
	room := backend.Room{Limit: q.maxBytes}
	err := db.QueryRowContext(ctx, `SELECT coalesce(max(bytes), 0) FROM services WHERE name = ?`, q.prefix+service).Scan(&room.Used)
	disk, known := sqlitefile.DiskOf(q.file.path)
	if err != nil || !known {
		return room, err
	}
	room.Free, room.Reserve = disk.Free, min(disk.Size/3, maxReserve)
	if disk.Free < roomyDisk { // Counting the pages takes longer than a small write.
		var live int64
		err = db.QueryRowContext(ctx, `SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size`).Scan(&live)
		room.Free += disk.File - live
	}
	return room, err
}

// roomyDisk is so far above the reserve that the file's own pages cannot matter.
const roomyDisk = 16 * maxReserve

// admitRecords returns an error that wraps [backend.ErrFull] if the disk has no room for keys or dead letters.
func (q *queue) admitRecords(ctx context.Context, db querier) (full, err error) {
	room, err := q.room(ctx, db, "")
	return room.AdmitRecords(), err
}
