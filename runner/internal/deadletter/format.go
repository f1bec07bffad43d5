package deadletter

import (
	"encoding/json"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

const formatVersion = 1

// stored is the format of a dead letter in a queue.
type stored struct {
	Version int    `json:"v"`
	Reason  string `json:"reason"`
	Message string `json:"message"`
	Died    int64  `json:"died"`   // Unix milliseconds
	Bundle  []byte `json:"bundle"` // of the one task, or a damaged entry as it was found
}

// Letter is a decoded dead letter.
type Letter struct {
	model.Cause
	ID   string
	Died time.Time
	// Task is nil if it cannot be decoded.
	Task *bundle.Task
}

func encode(data []byte, c *model.Cause, keep time.Duration) backend.Letter {
	now := time.Now()
	// Marshal cannot fail for this type.
	text, _ := json.Marshal(stored{formatVersion, c.Reason, c.Message, now.UnixMilli(), data})
	return backend.Letter{ID: backend.LetterID(now.Add(keep)), Data: text}
}

// Decode reads a stored letter.
func Decode(raw backend.Letter) Letter {
	var s stored
	if err := json.Unmarshal(raw.Data, &s); err != nil || s.Version != formatVersion {
		s = stored{Reason: model.ReasonUndecodable, Message: "the dead letter is damaged or has a newer format version"}
	}
	l := Letter{ID: raw.ID, Cause: model.Cause{Reason: s.Reason, Message: s.Message}, Died: time.UnixMilli(s.Died)}
	if tasks, err := bundle.Decode(s.Bundle); err == nil {
		l.Task = &tasks[0]
	}
	return l
}

// tasksOf returns the tasks of the letters that can be decoded.
func tasksOf(letters []backend.Letter) (tasks []*bundle.Task) {
	for _, raw := range letters {
		if t := Decode(raw).Task; t != nil {
			tasks = append(tasks, t)
		}
	}
	return tasks
}
