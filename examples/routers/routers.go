// Package routers shows Postlude's middleware under four routers. In each, checkout
// gets the context that [postlude.App.Track] needs.
package routers

import (
	"context"
	"net/http"

	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	"github.com/gofiber/fiber/v3"
	"github.com/gofiber/fiber/v3/middleware/adaptor"
	"github.com/labstack/echo/v4"

	"github.com/postlude-dev/postlude"
)

// Chi takes the middleware as it is.
func Chi(app *postlude.App, checkout func(context.Context) error) http.Handler {
	router := chi.NewRouter()
	router.Use(app.Middleware)
	router.Post("/checkout", func(w http.ResponseWriter, r *http.Request) {
		if checkout(r.Context()) != nil {
			w.WriteHeader(http.StatusInternalServerError)
		}
	})
	return router
}

// Gin is wrapped whole. Its handlers must pass the request's context, not their own.
func Gin(app *postlude.App, checkout func(context.Context) error) http.Handler {
	router := gin.New()
	router.POST("/checkout", func(c *gin.Context) {
		if checkout(c.Request.Context()) != nil {
			c.Status(http.StatusInternalServerError)
		}
	})
	return app.Middleware(router)
}

// Echo takes the middleware through its own wrapper.
func Echo(app *postlude.App, checkout func(context.Context) error) http.Handler {
	router := echo.New()
	router.Use(echo.WrapMiddleware(app.Middleware))
	router.POST("/checkout", func(c echo.Context) error { return checkout(c.Request().Context()) })
	return router
}

// Fiber needs a middleware of its own: its adaptor would end Postlude's before the handler runs.
func Fiber(app *postlude.App, checkout func(context.Context) error) *fiber.App {
	// Without Immutable, the next request overwrites strings that a task may still hold.
	router := fiber.New(fiber.Config{Immutable: true})
	router.Use(func(c fiber.Ctx) error {
		r, err := adaptor.ConvertRequest(c, true)
		if err != nil {
			return err
		}
		next := http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			c.SetContext(r.Context())
			err = c.Next()
		})
		app.Middleware(next).ServeHTTP(nil, r.WithContext(c.Context()))
		return err
	})
	router.Post("/checkout", func(c fiber.Ctx) error { return checkout(c.Context()) })
	return router
}
