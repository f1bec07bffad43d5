// Package tracing gives each call to a service an OpenTelemetry span, linked to the
// requests that deferred its tasks, in whichever process they ran:
//
//	cfg.Runner.Tracer = tracing.New(otel.GetTracerProvider())
//
// A span has the service's name and the number of tasks. It has no payload, id or error text.
package tracing

import (
	"context"
	"slices"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"
)

// Tracer is a runner.Tracer.
type Tracer struct {
	tracer trace.Tracer
}

// New returns a tracer whose spans go to provider.
func New(provider trace.TracerProvider) *Tracer {
	return &Tracer{provider.Tracer("github.com/postlude-dev/postlude/tracing")}
}

const header = "traceparent"

// Parent returns the W3C traceparent of the span in ctx, or "".
func (*Tracer) Parent(ctx context.Context) string {
	if !trace.SpanContextFromContext(ctx).IsValid() {
		return ""
	}
	carrier := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(ctx, carrier)
	return carrier[header]
}

// Call calls send within a span that is linked to each of the parents.
func (t *Tracer) Call(ctx context.Context, service string, parents []string, send func(context.Context) error) error {
	var links []trace.Link
	for _, parent := range slices.Compact(slices.Sorted(slices.Values(parents))) {
		remote := propagation.TraceContext{}.Extract(context.Background(), propagation.MapCarrier{header: parent})
		if link := trace.LinkFromContext(remote); link.SpanContext.IsValid() {
			links = append(links, link)
		}
	}
	ctx, span := t.tracer.Start(ctx, "process "+service, trace.WithNewRoot(), trace.WithSpanKind(trace.SpanKindConsumer), trace.WithLinks(links...),
		trace.WithAttributes(
			attribute.String("messaging.system", "postlude"),
			attribute.String("messaging.operation.name", "process"),
			attribute.String("messaging.operation.type", "process"),
			attribute.String("messaging.destination.name", service),
			attribute.Int("messaging.batch.message_count", len(parents)),
		))
	defer span.End()
	err := send(ctx)
	if err != nil { // Its text is the service's own, and may quote a payload.
		span.SetStatus(codes.Error, "")
		span.SetAttributes(attribute.String("error.type", "_OTHER"))
	}
	return err
}
