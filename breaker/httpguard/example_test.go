package httpguard_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/breaker/httpguard"
)

func Example() {
	vendor := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusBadGateway)
	}))
	defer vendor.Close()

	registry, err := breaker.NewRegistry(breaker.Config{})
	if err != nil {
		log.Panic(err)
	}
	client := &http.Client{Transport: httpguard.PerHost(registry, httpguard.Config{})}

	page := func(w http.ResponseWriter) {
		resp, err := client.Get(vendor.URL)
		if httpguard.WriteOpen(w, err) {
			return
		} else if err != nil {
			log.Panic(err)
		}
		defer resp.Body.Close()
		w.WriteHeader(resp.StatusCode)
	}
	for range 4 {
		w := httptest.NewRecorder()
		page(w)
		fmt.Println(w.Code)
	}
	// Output:
	// 502
	// 502
	// 502
	// 503
}
