//go:build linux

package rig

import (
	"encoding/binary"
	"hash/crc32"
	"time"

	"github.com/hibiken/asynq"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/meta"
	"github.com/postlude-dev/postlude/internal/storage/redisconn"
)

const poisonMarker = "hemlock"

// poison sends an event for which the vendors answer 500 to the whole batch.
func (f *fleet) poison() (cure func()) {
	setPoison := func(marker string) {
		for _, v := range f.bothVendors() {
			v.SetPoison(marker)
		}
	}
	setPoison(poisonMarker)
	f.await("the poison is taken", patience, func() bool { return f.send(f.workers[0], ingest, 1, poisonMarker) })
	return func() { setPoison("") }
}

// passingPoison ends as when a vendor repairs its bug.
var passingPoison = fault{"poison for a while", func(f *fleet) {
	defer f.poison()()
	f.endure()
}}

// fewAttempts lets poison die within a minute. Halving a batch of 8 costs its
// other events 4 attempts, so they live.
var fewAttempts = map[string]string{
	"APP_META_MAX_ATTEMPTS": "6", "APP_META_BATCH_SIZE": "8", "APP_MATOMO_MAX_ATTEMPTS": "6", "APP_MATOMO_BATCH_SIZE": "8",
}

// lastingPoison needs fewAttempts.
var lastingPoison = fault{"poison for good", func(f *fleet) {
	before := sum(f.tally.verdict().dead)
	defer f.poison()()
	f.await("the poison is a dead letter of each vendor", 2*patience, func() bool {
		f.readDeadLetters(f.workers[0])
		return sum(f.tally.verdict().dead) >= before+len(services)
	})
	f.mayDie += len(services)
}}

var undecodableEntry = fault{"undecodable queue entry", func(f *fleet) {
	before := len(f.readDeadLetters(f.workers[0]))
	f.plant([]byte("no bundle"))
	f.await("the entry is a dead letter", patience, func() bool {
		letters := f.readDeadLetters(f.workers[0])
		return len(letters) > before && assert.Equal(f.t, "undecodable", letters[0].Reason)
	})
}}

var newerEntry = fault{"queue entry of a newer format", func(f *fleet) {
	offers := func() int64 { return f.workers[0].status().Services[meta.Service].Reasons.Noted["newer_format"] }
	before := offers()
	entry := []byte("PLB\x7fwhat a later release wrote")
	entry = binary.BigEndian.AppendUint32(entry, crc32.Checksum(entry, crc32.MakeTable(crc32.Castagnoli)))
	stored := f.plant(entry)
	f.await("a process has met the entry", patience, func() bool { return offers() > before })
	f.lastChecks = append(f.lastChecks, func() { assert.Equal(f.t, entry, stored(), "the newer entry is kept") })
}}

// plant puts an entry in Meta's queue behind the product's back. It returns a
// function that reads what the queue holds in that place.
func (f *fleet) plant(entry []byte) (read func() []byte) {
	if f.redis != nil {
		return f.plantInRedis(entry)
	}
	db := f.openQueueFile()
	defer db.Close()
	tx, err := db.Begin()
	require.NoError(f.t, err)
	var id int64
	require.NoError(f.t, tx.QueryRow(`INSERT INTO bundles (service, due, tasks, bytes, oldest) VALUES (?1, ?2, 0, ?3, ?2) RETURNING id`,
		"/"+meta.Service, time.Now().UnixMilli(), len(entry)).Scan(&id))
	_, err = tx.Exec(`INSERT INTO payloads VALUES (?, ?)`, id, entry)
	require.NoError(f.t, err)
	require.NoError(f.t, tx.Commit())
	return func() (data []byte) {
		db := f.openQueueFile()
		defer db.Close()
		assert.NoError(f.t, db.QueryRow(`SELECT data FROM bundles JOIN payloads USING (id) WHERE id = ?`, id).Scan(&data))
		return data
	}
}

func (f *fleet) plantInRedis(entry []byte) (read func() []byte) {
	const queue = "postlude:" + meta.Service
	conn, err := redisconn.Open(f.vars[redisVariable])
	require.NoError(f.t, err)
	f.t.Cleanup(func() { conn.Close() })
	task, err := asynq.NewClientFromRedisClient(conn).Enqueue(asynq.NewTask("postlude:bundle", entry), asynq.Queue(queue))
	require.NoError(f.t, err)
	return func() []byte {
		stored, err := asynq.NewInspectorFromRedisClient(conn).GetTaskInfo(queue, task.ID)
		require.NoError(f.t, err)
		assert.NotEqual(f.t, asynq.TaskStateArchived, stored.State)
		return stored.Payload
	}
}
