package filequeue

import (
	"context"
	"database/sql"
	"fmt"
	"path/filepath"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
)

// replacedShownFor is how long the status shows that the file was replaced.
const replacedShownFor = time.Hour

// rescued lists how to copy each table that matters. Every query yields a name,
// a key, three numbers and data, so that one loop serves all.
var rescued = []struct{ read, write string }{
	{
		`SELECT service, '', CASE WHEN holder IS NULL THEN due ELSE oldest END, tasks, oldest, data FROM bundles JOIN payloads USING (id) ORDER BY id`,
		`INSERT INTO bundles (service, due, tasks, oldest, bytes) VALUES (?1, ?3, ?4, ?5, length(?6)); INSERT INTO payloads VALUES (last_insert_rowid(), ?6)`,
	},
	{`SELECT service, '', oldest, tasks, 0, data FROM log ORDER BY id`, `INSERT INTO log (service, oldest, tasks, data) VALUES (?1, ?3, ?4, ?6)`},
	{`SELECT service, id, 0, 0, 0, data FROM letters`, `INSERT OR IGNORE INTO letters VALUES (?1, ?2, ?6)`},
	{`SELECT service, name, n, 0, 0, x'' FROM counts`, `INSERT INTO counts VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET n = n + excluded.n`},
	{`SELECT service, '', stamp, expires, 0, key FROM marks`, `INSERT OR IGNORE INTO marks VALUES (?1, ?6, ?3, ?4)`},
	{`SELECT namespace, id, expires, 0, 0, note FROM processes`, `INSERT OR IGNORE INTO processes VALUES (?1, ?2, ?6, ?3)`},
	{`SELECT service, owner, at, expires, 0, key FROM claims`, `INSERT OR IGNORE INTO claims VALUES (?1, ?6, ?2, ?3, ?4)`},
}

func identity(ctx context.Context, db querier) (id int64, err error) {
	err = db.QueryRowContext(ctx, `SELECT id FROM identity`).Scan(&id)
	return id, err
}

// rescue copies a deleted file, which this process still has open, into the one that
// replaces it, and tells the operator. A damaged file is not read: it was kept aside.
func (f *file) rescue(ctx context.Context, old, next *database) {
	p := problem.Problem{Code: problem.FileReplaced, NeedsAction: true}
	defer func() { f.problems.ReportFor(p, replacedShownFor) }()
	if old.KeptAside() {
		p.Message = fmt.Sprintf("%s was damaged, and its tasks are not sent; a new file has taken its place", f.path)
		p.Fix = "Check the disk, and recover the renamed file as the runbook says."
		return
	}
	var tasks int64
	err := old.anchor.QueryRowContext(ctx, `SELECT coalesce(sum(tasks), 0) FROM services`).Scan(&tasks)
	if err == nil {
		err = transact(ctx, next, func(ctx context.Context, tx *sql.Tx) error { return copyOnce(ctx, old.anchor, tx) })
	}
	p.Message = fmt.Sprintf("the data directory %s was deleted or moved while it held %d tasks; ", filepath.Dir(f.path), tasks)
	p.Fix = "Set APP_DEFERRED_TASK_DATA_DIR to a directory that deploys leave alone."
	if err != nil {
		p.Message += fmt.Sprintf("they are lost, because copying them failed: %v", err)
	} else {
		p.Message += "they were copied to a new file, and those being sent may be repeated"
	}
}

// copyOnce does nothing if another process has already copied the file.
func copyOnce(ctx context.Context, from querier, to *sql.Tx) error {
	id, err := identity(ctx, from)
	if err != nil {
		return err
	}
	first, err := affected(to.ExecContext(ctx, `INSERT OR IGNORE INTO rescued_files SELECT ?1 FROM identity WHERE id != ?1`, id))
	for _, table := range rescued {
		if err != nil || first == 0 {
			break
		}
		err = rowsOf(from.QueryContext(ctx, table.read))(func(row *sql.Rows) error {
			var (
				name, key string
				a, b, c   int64
				data      []byte
			)
			if err := row.Scan(&name, &key, &a, &b, &c, &data); err != nil {
				return err
			}
			_, err := to.ExecContext(ctx, table.write, name, key, a, b, c, data)
			return err
		})
	}
	return err
}
