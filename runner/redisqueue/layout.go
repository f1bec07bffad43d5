package redisqueue

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/hibiken/asynq"
	"github.com/redis/go-redis/v9"
)

// The keys of this file are private to asynq, and a later version may store bundles otherwise.

func (k keys) asynq(name string) string { return "asynq:{" + k.queue + "}:" + name }
func (k keys) task(id string) string    { return k.asynq("t:" + id) }
func (k keys) paused() string           { return k.asynq("paused") }

// places returns the keys that can list a bundle's id: two lists, then four sorted sets.
func (k keys) places() []string {
	return []string{k.asynq("pending"), k.asynq("active"), k.asynq("lease"), k.asynq("scheduled"), k.asynq("retry"), k.asynq("archived")}
}

// messageField is the field of a bundle's hash that holds asynq's message.
const messageField = "msg"

// payload returns the bundle in a message, or nil.
func payload(message []byte) []byte {
	rest, ours := bytes.CutPrefix(message, fmt.Appendf(nil, "\x0a%c%s\x12", len(taskType), taskType))
	size, n := binary.Uvarint(rest)
	if !ours || n <= 0 || size > uint64(len(rest)-n) {
		return nil
	}
	return rest[n:][:size]
}

// messageHead returns how a message begins. It is a protocol buffer whose first three
// fields are the task's type, its payload and its id.
func messageHead(data []byte, id string) (head []byte) {
	for i, field := range [][]byte{[]byte(taskType), data, []byte(id)} {
		head = append(binary.AppendUvarint(append(head, byte(i+1)<<3|2), uint64(len(field))), field...)
	}
	return head
}

// withBundle returns a message with another id and bundle.
func withBundle(message []byte, id, newID string, data []byte) ([]byte, error) {
	rest, known := bytes.CutPrefix(message, messageHead(payload(message), id))
	if !known {
		return nil, errors.New("asynq has stored a bundle in an unknown form")
	}
	return append(messageHead(data, newID), rest...), nil
}

// checkLayout reports whether asynq stores a bundle with a known script, under the
// keys of this file. It has asynq write to a recorder, not to Redis.
func (q *queue) checkLayout() (known bool) {
	// If asynq uses a command that the recorder lacks, it panics on the nil client.
	defer func() { known = recover() == nil && known }()
	r, k := &recorder{}, q.keys("service")
	_, err := asynq.NewClientFromRedisClient(r).Enqueue(asynq.NewTask(taskType, nil), asynq.Queue(k.queue), asynq.TaskID("id"))
	return err == nil && q.scripts[r.sha] == enqueue && slices.Equal(r.keys, []string{k.task("id"), k.asynq("pending")})
}

// recorder notes the script that it is asked to run.
type recorder struct {
	redis.UniversalClient
	sha  string
	keys []string
}

func (*recorder) SAdd(context.Context, string, ...any) *redis.IntCmd {
	return redis.NewIntResult(1, nil)
}

func (r *recorder) EvalSha(_ context.Context, sha string, keys []string, _ ...any) *redis.Cmd {
	r.sha, r.keys = sha, keys
	return redis.NewCmdResult(int64(1), nil)
}
