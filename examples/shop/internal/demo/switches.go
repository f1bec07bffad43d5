package demo

import (
	_ "embed"
	"fmt"
	"html/template"
	"net/http"
	"slices"
	"strings"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/admin"
	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/integrations/sandbox"
)

// Where Mount puts its pages.
const (
	SwitchesPath  = "/vendors"
	DashboardPath = "/dashboard/"
)

//go:embed switches.html
var switchesHTML string

var switchesPage = template.Must(template.New("").Parse(switchesHTML))

type faultButton struct {
	Fault sandbox.Fault
	Label string
}

var faultButtons = []faultButton{
	{sandbox.Healthy, "Healthy"},
	{sandbox.Hang, "Hang"},
	{sandbox.ServerError, "500"},
	{sandbox.Throttle, "Throttle"},
	{sandbox.RefuseCredentials, "Revoke key"},
	{sandbox.Reset, "Drop connections"},
	{sandbox.Garbage, "Garbage"},
}

// Mount adds the switches and the dashboard to mux, and prints their addresses.
func (s *Stage) Mount(mux *http.ServeMux, app *postlude.App) error {
	// Everyone is an admin, which is safe only for made-up data on loopback.
	dashboard, err := admin.New(app, admin.Config{
		Identify: func(*http.Request) (admin.User, bool) { return admin.User{Name: "demo", Admin: true}, true },
	})
	if err != nil {
		return err
	}
	sameOrigin := http.NewCrossOriginProtection().Handler
	mux.Handle(DashboardPath, http.StripPrefix(strings.TrimSuffix(DashboardPath, "/"), dashboard))
	mux.HandleFunc("GET "+SwitchesPath, func(w http.ResponseWriter, r *http.Request) { s.showSwitches(w, r, app) })
	mux.Handle("POST "+SwitchesPath+"/{name}", sameOrigin(http.HandlerFunc(s.flip)))
	mux.Handle("POST /shoppers", sameOrigin(http.HandlerFunc(s.sendCrowd)))

	fmt.Fprintf(s.out, "Shop       %[1]s/\nVendors    %[1]s%[2]s\nDashboard  %[1]s%[3]s\nCtrl-C stops it.\n", s.shopURL, SwitchesPath, DashboardPath)
	return nil
}

func (s *Stage) showSwitches(w http.ResponseWriter, r *http.Request, app *postlude.App) {
	type row struct {
		*sandbox.Vendor
		Title   string
		Breaker breaker.State
		Waiting int64
	}
	status, err := app.Runner.Status(r.Context())
	if err != nil {
		return // the browser has left
	}
	var rows []row
	for _, v := range s.vendors.Vendors() {
		b, err := app.Breakers.Get(v.Name())
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		tasks := status.Services[v.Name()].Tasks
		rows = append(rows, row{v, titles[v.Name()], b.Status().State, tasks.Queued + tasks.InFlight})
	}
	err = switchesPage.Execute(w, struct {
		Rows      []row
		Buttons   []faultButton
		Shoppers  int
		Dashboard string
	}{rows, faultButtons, shoppersPerAct, DashboardPath})
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
	}
}

func (s *Stage) flip(w http.ResponseWriter, r *http.Request) {
	vendors := s.vendors.Vendors()
	i := slices.IndexFunc(vendors, func(v *sandbox.Vendor) bool { return v.Name() == r.PathValue("name") })
	if i < 0 {
		http.NotFound(w, r)
		return
	}
	var fault sandbox.Fault
	if err := fault.UnmarshalText([]byte(r.FormValue("fault"))); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	vendors[i].SetFault(fault)
	http.Redirect(w, r, SwitchesPath, http.StatusSeeOther)
}

func (s *Stage) sendCrowd(w http.ResponseWriter, r *http.Request) {
	if _, err := s.shop(r.Context(), shoppersPerAct); err != nil {
		http.Error(w, err.Error(), http.StatusBadGateway)
		return
	}
	http.Redirect(w, r, SwitchesPath, http.StatusSeeOther)
}
