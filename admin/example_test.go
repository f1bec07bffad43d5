package admin_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/admin"
	"github.com/postlude-dev/postlude/config"
)

// signedIn is the key under which an app's own middleware leaves the user.
type signedIn struct{}

// An app mounts the routes under a prefix, behind its own sign-in.
func ExampleNew() {
	ctx := context.Background()
	app, err := postlude.New(ctx, &config.Config{Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		log.Fatal(err)
	}
	routes, err := admin.New(app, admin.Config{
		Identify: func(r *http.Request) (admin.User, bool) {
			user, ok := r.Context().Value(signedIn{}).(admin.User)
			return user, ok
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	mux := http.NewServeMux()
	mux.Handle("/ops/", http.StripPrefix("/ops", routes))

	if _, err := app.Breakers.Get("payment-api"); err != nil {
		log.Fatal(err)
	}
	w := httptest.NewRecorder()
	session := context.WithValue(ctx, signedIn{}, admin.User{Name: "on-call", Admin: true})
	mux.ServeHTTP(w, httptest.NewRequestWithContext(session, http.MethodPost, "/ops/v1/breakers/payment-api/open?why=drill", nil))
	history, _ := app.Breakers.History(ctx, 1)
	fmt.Println(w.Code, history[0].Reason, "by", history[0].Who, "for a", history[0].Why)

	if err := app.Shutdown(ctx); err != nil {
		log.Fatal(err)
	}
	// Output: 200 forced_open by on-call for a drill
}
