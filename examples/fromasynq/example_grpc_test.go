package fromasynq_test

import (
	"context"
	"fmt"
	"net"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	health "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/postlude-dev/postlude/runner"
)

func scoped(r *runner.Runner) grpc.UnaryServerInterceptor {
	return func(ctx context.Context, req any, _ *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
		ctx, end := r.Begin(ctx)
		defer end()
		return handler(ctx, req)
	}
}

type service struct {
	health.UnimplementedHealthServer
	audit *runner.Lane[string]
}

func (s service) Check(ctx context.Context, req *health.HealthCheckRequest) (*health.HealthCheckResponse, error) {
	err := s.audit.Defer(ctx, req.GetService())
	fmt.Println("waiting for the handler to return:", runner.Pending(ctx))
	return new(health.HealthCheckResponse), err
}

func Example_grpcInterceptor() {
	app, outcomes, stop := open()
	defer stop()
	audit := must(runner.Register(app.Runner, runner.Service[string]{
		Name: "audit",
		Send: func(_ context.Context, batch []string) error {
			fmt.Println("sent:", batch)
			return nil
		},
	}))

	server := grpc.NewServer(grpc.UnaryInterceptor(scoped(app.Runner)))
	health.RegisterHealthServer(server, service{audit: audit})
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	go func() { check(server.Serve(listener)) }()
	defer server.GracefulStop()

	conn := must(grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy()))
	defer conn.Close()
	must(health.NewHealthClient(conn).Check(context.Background(), &health.HealthCheckRequest{Service: "orders"}))
	<-outcomes
	// Output:
	// waiting for the handler to return: 1
	// sent: [orders]
}
