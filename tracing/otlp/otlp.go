// Package otlp exports a program's spans as the standard OTEL_* variables say.
package otlp

import (
	"context"
	"fmt"
	"os"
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
// Call stop after the app's Shutdown.
func FromEnvironment(ctx context.Context, name string) (_ *tracing.Tracer, stop func(), _ error) {
	exporter := os.Getenv("OTEL_TRACES_EXPORTER")
	wanted := exporter == "otlp" || exporter == "" && os.Getenv("OTEL_EXPORTER_OTLP_ENDPOINT")+os.Getenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT") != ""
	if !wanted || strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true") {
		return nil, func() {}, nil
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
