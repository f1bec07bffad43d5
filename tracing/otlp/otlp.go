// Package otlp exports a program's spans as the standard OTEL_* variables say.
package otlp

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/sdk/resource"
	"go.opentelemetry.io/otel/sdk/trace"

	"github.com/postlude-dev/postlude/tracing"
)

// flushTime bounds the export of the last spans.
const flushTime = 3 * time.Second

// FromEnvironment returns a tracer that exports by OTLP over HTTP, or nil if the
// environment names no endpoint or turns traces off. OTEL_SERVICE_NAME replaces name.
// It warns [slog.Default] of a protocol or exporter that it lacks. Call stop after the app's Shutdown.
func FromEnvironment(ctx context.Context, name string) (_ *tracing.Tracer, stop func(), _ error) {
	if !wanted(ctx) {
		return nil, func() {}, nil
	}
	if protocol := cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL"), os.Getenv("OTEL_EXPORTER_OTLP_PROTOCOL")); strings.EqualFold(protocol, "grpc") {
		slog.WarnContext(ctx, "traces are exported over HTTP, not gRPC; give OTEL_EXPORTER_OTLP_ENDPOINT the collector's HTTP port, usually 4318")
	}
	client, err := otlptracehttp.New(ctx)
	if err != nil {
		return nil, nil, fmt.Errorf("check OTEL_EXPORTER_OTLP_*: %w", err)
	}
	// An unreadable attribute is left out, and the rest still serve.
	about, _ := resource.New(ctx, resource.WithAttributes(attribute.String("service.name", name)), resource.WithFromEnv(), resource.WithTelemetrySDK())
	provider := trace.NewTracerProvider(trace.WithBatcher(client), trace.WithResource(about))
	return tracing.New(provider), func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), flushTime)
		defer cancel()
		_ = provider.Shutdown(ctx) // OpenTelemetry logs a failed export itself.
	}, nil
}

// wanted reports whether the variables ask for OTLP, and warns of each other exporter that they name.
func wanted(ctx context.Context) bool {
	if strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true") {
		return false
	}
	exporters := strings.Fields(strings.ReplaceAll(strings.ToLower(os.Getenv("OTEL_TRACES_EXPORTER")), ",", " "))
	if len(exporters) == 0 {
		return os.Getenv("OTEL_EXPORTER_OTLP_ENDPOINT")+os.Getenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT") != ""
	}
	for _, name := range exporters {
		if name != "otlp" && name != "none" {
			slog.WarnContext(ctx, "OTEL_TRACES_EXPORTER names an exporter that is ignored; only otlp is built in", "exporter", name)
		}
	}
	return slices.Contains(exporters, "otlp")
}
