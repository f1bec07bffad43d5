package admin

import (
	"embed"
	"io/fs"
	"net/http"
	"path"
	"strings"
)

var (
	//go:embed dashboard/index.html
	page []byte

	//go:embed dashboard/assets
	assets embed.FS
)

// assetTypes does not come from package mime, whose table the operating
// system can spoil; a browser runs no module under a wrong type.
var assetTypes = map[string]string{
	".css": "text/css; charset=utf-8",
	".js":  "text/javascript; charset=utf-8",
	".svg": "image/svg+xml",
}

// serveDashboard serves the page, which holds no data. A browser that lacks the
// token gets it too, under status 401, because it holds the sign-in form.
func (h *Handler) serveDashboard(w http.ResponseWriter, r *http.Request) {
	status := http.StatusOK
	if refused := h.access.mayRead(r); refused != nil {
		if refused.status != http.StatusUnauthorized || !strings.Contains(r.Header.Get("Accept"), "text/html") {
			refused.write(w)
			return
		}
		refused.challenge(w)
		status = refused.status
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(status)
	_, _ = w.Write(page) // Fails only if the client has gone.
}

func serveAsset(w http.ResponseWriter, r *http.Request) {
	name := r.PathValue("name")
	data, err := fs.ReadFile(assets, "dashboard/assets/"+name)
	if err != nil {
		notFound(w, r)
		return
	}
	w.Header().Set("Content-Type", assetTypes[path.Ext(name)])
	_, _ = w.Write(data) // Fails only if the client has gone.
}
