package otlp_test

import (
	"bytes"
	"log/slog"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/tracing/otlp"
)

func TestWhatTheVariablesTurnOnAndWarnOf(t *testing.T) {
	const endpoint = "EXPORTER_OTLP_ENDPOINT=http://127.0.0.1:1 "
	for vars, want := range map[string]struct {
		on      bool
		warning string
	}{
		"":                                 {},
		endpoint:                           {on: true},
		endpoint + "TRACES_EXPORTER=none":  {},
		endpoint + "SDK_DISABLED=true":     {},
		"EXPORTER_OTLP_PROTOCOL=grpc":      {},
		endpoint + "TRACES_EXPORTER=OTLP,": {on: true},
		endpoint + "TRACES_EXPORTER=otlp,console":                                            {true, "console"},
		endpoint + "TRACES_EXPORTER=zipkin":                                                  {false, "zipkin"},
		endpoint + "EXPORTER_OTLP_PROTOCOL=grpc":                                             {true, "gRPC"},
		endpoint + "EXPORTER_OTLP_TRACES_PROTOCOL=grpc":                                      {true, "gRPC"},
		endpoint + "EXPORTER_OTLP_PROTOCOL=grpc EXPORTER_OTLP_TRACES_PROTOCOL=http/protobuf": {on: true},
	} {
		t.Run(vars, func(t *testing.T) {
			for _, name := range []string{"EXPORTER_OTLP_ENDPOINT", "EXPORTER_OTLP_TRACES_ENDPOINT", "EXPORTER_OTLP_PROTOCOL", "EXPORTER_OTLP_TRACES_PROTOCOL", "TRACES_EXPORTER", "SDK_DISABLED"} {
				t.Setenv("OTEL_"+name, "")
			}
			for pair := range strings.FieldsSeq(vars) {
				name, value, _ := strings.Cut(pair, "=")
				t.Setenv("OTEL_"+name, value)
			}
			var log bytes.Buffer
			defer slog.SetDefault(slog.Default())
			slog.SetDefault(slog.New(slog.NewTextHandler(&log, nil)))

			tracer, stop, err := otlp.FromEnvironment(t.Context(), "test")
			require.NoError(t, err)
			stop()
			assert.Equal(t, want.on, tracer != nil)
			assert.Equal(t, want.warning == "", log.Len() == 0, log.String())
			assert.Contains(t, log.String(), want.warning)
		})
	}
}
