// Package demo is everything in the example that a real shop would not have:
// fake vendors, scripted shoppers, and switches that break the vendors.
package demo

import (
	"errors"
	"io"
	"log/slog"
	"net/http"
	"os"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/integrations/meta"
	"github.com/postlude-dev/postlude/integrations/sandbox"
)

var titles = map[string]string{
	"meta": "Meta", "matomo": "Matomo", "manago": "Manago", "project_agora": "Project Agora", "advisable_ai": "Advisable AI",
}

// Stage holds the fake vendors and the scripted shoppers.
type Stage struct {
	out       io.Writer
	shopURL   string
	dataDir   string
	vendors   *sandbox.Sandbox
	transport *http.Transport // the shoppers'

	tally       *tally // nil unless the script runs
	transitions chan breaker.Transition
}

// NewStage starts the fake vendors for a shop at shopURL that sells skus.
func NewStage(out io.Writer, shopURL string, skus []string) (*Stage, error) {
	vendors, err := sandbox.Start(sandbox.Config{Products: skus, Keep: 1000})
	if err != nil {
		return nil, err
	}
	dataDir, err := os.MkdirTemp("", "postlude-shop-")
	if err != nil {
		return nil, errors.Join(err, vendors.Close())
	}
	return &Stage{
		out: out, shopURL: shopURL, dataDir: dataDir, vendors: vendors,
		transport:   &http.Transport{MaxIdleConnsPerHost: shoppersAtOnce},
		transitions: make(chan breaker.Transition, 64),
	}, nil
}

// Close stops the fake vendors and removes the queue's files.
func (s *Stage) Close() error {
	s.transport.CloseIdleConnections()
	return errors.Join(s.vendors.Close(), os.RemoveAll(s.dataDir))
}

// Config returns settings that point at the fake vendors, with waits short enough
// to watch. It reads no environment variable.
func (s *Stage) Config(browse bool) (*config.Config, error) {
	vars := s.vendors.Env()
	vars["APP_DEFERRED_TASK_DATA_DIR"] = s.dataDir
	vars["APP_CB_STORE_URL"] = "memory:" // there is no other process to share with
	vars["APP_META_TIMEOUT_SECONDS"] = "1"
	vars["APP_MANAGO_EVENTS"] = "sign_up,purchase" // Manago needs an e-mail address, which a guest's cart lacks.
	if browse {
		vars["APP_CB_DEFAULT_COOLDOWN_SECONDS"] = "5"
		vars["APP_CB_DEFAULT_MAX_COOLDOWN_SECONDS"] = "20"
		return config.Load(vars)
	}

	vars["APP_CB_DEFAULT_COOLDOWN_SECONDS"] = "1.5"
	vars["APP_CB_DEFAULT_MAX_COOLDOWN_SECONDS"] = "3"
	// A busy machine must not look like an outage.
	vars["APP_PROJECT_AGORA_LOOKUP_TIMEOUT_SECONDS"] = "3"
	vars["APP_ADVISABLE_AI_LOOKUP_TIMEOUT_SECONDS"] = "3"
	cfg, err := config.Load(vars)
	if err != nil {
		return nil, err
	}
	// The script prints the progress, so the log shows only errors.
	cfg.Logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError}))
	cfg.Breakers.OnTransition = func(t breaker.Transition) {
		if t.Name != meta.Service {
			return
		}
		select {
		case s.transitions <- t:
		default: // the script has stopped listening
		}
	}
	return cfg, nil
}
