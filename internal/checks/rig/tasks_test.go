//go:build linux

package rig

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/integrations/sandbox"
)

// taskService is the HTTP service that gets the tasks with options. It is down whenever Meta is.
const taskService = "crm"

// taskDelay is that of a scheduled task.
const taskDelay = 3 * time.Second

// A step posts a task, or cancels the key.
type step struct {
	delay  time.Duration
	cancel bool
}

// A script is a few requests about one key, each made when the one before has been answered.
type script struct {
	name          string
	keyed, unique bool
	steps         []step
}

var scripts = []script{
	{name: "scheduled", steps: []step{{delay: taskDelay}}},
	{name: "updated", keyed: true, steps: []step{{}, {}, {}}},
	{name: "replaced", keyed: true, steps: []step{{delay: taskDelay}, {}}},
	{name: "cancelled", keyed: true, steps: []step{{delay: taskDelay}, {cancel: true}}},
	{name: "cancelled and posted again", keyed: true, steps: []step{{delay: taskDelay}, {cancel: true}, {delay: taskDelay}}},
	{name: "unique", unique: true, steps: []step{{}, {}, {}}},
	{name: "unique and scheduled", unique: true, steps: []step{{delay: taskDelay}, {}}},
	{name: "unique and updated", keyed: true, unique: true, steps: []step{{}, {}}},
}

// serveTasks starts the service. Call it before the processes start.
func (f *fleet) serveTasks() {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var number int
		if f.vendors.Meta.Fault() != sandbox.Healthy || json.NewDecoder(r.Body).Decode(&number) != nil {
			w.WriteHeader(http.StatusInternalServerError)
			return
		}
		f.tally.taskArrives(number, r.Header.Get("Idempotency-Key"))
	}))
	f.t.Cleanup(server.Close)
	f.set(map[string]string{"APP_HTTP_SERVICES": taskService, "APP_CRM_URL": server.URL})
}

// startTasks runs the scripts in turn, five a second, until stop is called.
func (f *fleet) startTasks() (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		for n := 0; ctx.Err() == nil; n++ {
			f.play(scripts[n%len(scripts)], n)
			time.Sleep(200 * time.Millisecond)
		}
	})
	stop = func() { cancel(); running.Wait() }
	f.t.Cleanup(stop)
	return stop
}

// play sends a script's steps to the two workers in turn. n makes its key unlike any other.
func (f *fleet) play(s script, n int) {
	trial := f.tally.openTrial(s)
	for i, st := range s.steps {
		worker := f.workers[(n/len(scripts)+i)%len(f.workers)]
		to := worker.serving.Load()
		if to == nil {
			continue
		}
		number := f.tally.openStep(trial, st)
		path, fields := "/v1/tasks", struct {
			Service   string  `json:"service"`
			Payload   *int    `json:"payload,omitzero"`
			Key       string  `json:"key,omitzero"`
			UniqueKey string  `json:"unique_key,omitzero"`
			Delay     float64 `json:"delay_seconds,omitzero"`
		}{Service: taskService, Payload: &number, Delay: st.delay.Seconds()}
		if s.keyed {
			fields.Key = fmt.Sprint("key-", n)
		}
		if s.unique {
			fields.UniqueKey = fmt.Sprint("unique-", n)
		}
		if st.cancel {
			path, fields.Payload = path+"/cancel", nil
		}
		body, _ := json.Marshal(fields) // It cannot fail for these values.
		if f.post(worker, to.url+path, bytes.NewReader(body)) {
			f.tally.acceptStep(number)
		}
	}
}
