package tracing_test

import (
	"context"
	"errors"
	"fmt"

	"go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/tracing"
)

func ExampleNew() {
	spans := tracetest.NewSpanRecorder()
	provider := trace.NewTracerProvider(trace.WithSpanProcessor(spans))
	r, _ := runner.New(runner.Config{Tracer: tracing.New(provider)})
	mail, _ := runner.Register(r, runner.Service[string]{Name: "mail", Send: func(context.Context, []string) error {
		return runner.Rejected(errors.New("eleni@mail.example is unknown"))
	}})

	ctx, request := provider.Tracer("shop").Start(context.Background(), "POST /checkout")
	_ = mail.Defer(ctx, "eleni@mail.example")
	_ = r.Shutdown(context.Background())

	call := spans.Ended()[0]
	fmt.Println(call.Name(), call.Status())
	fmt.Println("linked to the request:", call.Links()[0].SpanContext.SpanID() == request.SpanContext().SpanID())
	// Output:
	// process mail {Error }
	// linked to the request: true
}
