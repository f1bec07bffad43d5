package config

import (
	"cmp"
	"reflect"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/advisable"
	"github.com/postlude-dev/postlude/integrations/manago"
	"github.com/postlude-dev/postlude/integrations/matomo"
	"github.com/postlude-dev/postlude/integrations/meta"
	"github.com/postlude-dev/postlude/integrations/projectagora"
	"github.com/postlude-dev/postlude/internal/credentials"
	"github.com/postlude-dev/postlude/runner"
)

// A vendor reads one client's variables into its field of Config.
type vendor struct {
	service string
	load    func(vendorLoader, *Config)
}

var vendors = []vendor{
	{meta.Service, loadMeta},
	{matomo.Service, loadMatomo},
	{manago.Service, loadManago},
	{projectagora.Service, loadProjectAgora},
	{advisable.Service, loadAdvisable},
}

func loadMeta(l vendorLoader, c *Config) {
	if v, enabled := readVendor[struct {
		PixelID       digits `env:"PIXEL_ID" required:"true"`
		AccessToken   string `env:"ACCESS_TOKEN" required:"true" secret:"true"`
		AppSecret     string `env:"APP_SECRET" secret:"true"`
		URL           webURL `env:"URL" unset:"https://graph.facebook.com"`
		APIVersion    string `env:"API_VERSION" unset:"the client's own"`
		TestEventCode string `env:"TEST_EVENT_CODE"`
	}](l); enabled {
		c.Meta = meta.Config{
			Enabled: true, PixelID: string(v.PixelID), AccessToken: v.AccessToken, AppSecret: v.AppSecret,
			URL: string(v.URL), APIVersion: v.APIVersion, TestEventCode: v.TestEventCode,
		}
	}
}

func loadMatomo(l vendorLoader, c *Config) {
	if v, enabled := readVendor[struct {
		URL       webURL       `env:"URL" required:"true"`
		SiteID    digits       `env:"SITE_ID" required:"true"`
		TokenAuth string       `env:"TOKEN_AUTH" secret:"true"`
		Currency  currencyCode `env:"CURRENCY"`
	}](l); enabled {
		c.Matomo = matomo.Config{Enabled: true, URL: string(v.URL), SiteID: string(v.SiteID), TokenAuth: v.TokenAuth, Currency: string(v.Currency)}
	}
}

func loadManago(l vendorLoader, c *Config) {
	if v, enabled := readVendor[struct {
		URL           webURL  `env:"URL" required:"true"`
		ClientID      string  `env:"CLIENT_ID" required:"true"`
		APISecret     string  `env:"API_SECRET" required:"true" secret:"true"`
		Owner         string  `env:"OWNER" required:"true"`
		APIKey        string  `env:"API_KEY" secret:"true" unset:"random"`
		Location      string  `env:"LOCATION"`
		ShopName      string  `env:"SHOP_NAME" unset:"the location"`
		LookupTimeout seconds `env:"LOOKUP_TIMEOUT_SECONDS" unset:"1"`
	}](l); enabled {
		c.Manago = manago.Config{
			Enabled: true, URL: string(v.URL), ClientID: v.ClientID, APISecret: v.APISecret, Owner: v.Owner,
			APIKey: v.APIKey, Location: v.Location, ShopName: v.ShopName, LookupTimeout: time.Duration(v.LookupTimeout),
		}
	}
}

func loadProjectAgora(l vendorLoader, c *Config) {
	if v, enabled := readVendor[struct {
		URL           webURL  `env:"URL" required:"true"`
		APIKey        string  `env:"API_KEY" required:"true" secret:"true"`
		CatalogID     string  `env:"CATALOG_ID" required:"true"`
		TeamID        string  `env:"TEAM_ID"`
		GTINPrefix    string  `env:"GTIN_PREFIX"`
		LookupTimeout seconds `env:"LOOKUP_TIMEOUT_SECONDS" unset:"0.5"`
	}](l); enabled {
		c.ProjectAgora = projectagora.Config{
			Enabled: true, URL: string(v.URL), APIKey: v.APIKey, CatalogID: v.CatalogID,
			TeamID: v.TeamID, GTINPrefix: v.GTINPrefix, LookupTimeout: time.Duration(v.LookupTimeout),
		}
	}
}

func loadAdvisable(l vendorLoader, c *Config) {
	if read[struct {
		ForceDisable toggle `env:"FORCE_DISABLE" envDefault:"false"`
	}](l.loader, capitals(advisable.Service)+"_").ForceDisable == on {
		l.enabled = off
	}
	v, enabled := readVendor[struct {
		URL             webURL  `env:"URL" required:"true"`
		AppID           string  `env:"APP_ID" required:"true"`
		AppSecret       string  `env:"APP_SECRET" required:"true" secret:"true"`
		AppIDHeader     string  `env:"APP_ID_HEADER" unset:"app_id"`
		AppSecretHeader string  `env:"APP_SECRET_HEADER" unset:"app_secret"`
		LookupTimeout   seconds `env:"LOOKUP_TIMEOUT_SECONDS" unset:"1"`
	}](l)
	paths := read[advisablePaths](l.loader, l.prefix+"PATH_")
	if enabled {
		c.Advisable = advisable.Config{
			Enabled: true, URL: string(v.URL), AppID: v.AppID, AppSecret: v.AppSecret,
			AppIDHeader: v.AppIDHeader, AppSecretHeader: v.AppSecretHeader,
			Paths: advisable.Paths(paths), LookupTimeout: time.Duration(v.LookupTimeout),
		}
	}
}

type advisablePaths struct {
	CreateUser     string `env:"CREATE_USER"`
	UpdateUser     string `env:"UPDATE_USER"`
	View           string `env:"VIEW"`
	CartAddition   string `env:"CART_ADDITION"`
	Purchase       string `env:"PURCHASE"`
	Bookmark       string `env:"BOOKMARK"`
	Rating         string `env:"RATING"`
	Interactions   string `env:"INTERACTIONS"`
	ItemsToUser    string `env:"ITEMS_TO_USER"`
	ItemsToItem    string `env:"ITEMS_TO_ITEM"`
	UsersToItem    string `env:"USERS_TO_ITEM"`
	BoughtTogether string `env:"BOUGHT_TOGETHER"`
	Categories     string `env:"CATEGORIES"`
	Popular        string `env:"POPULAR"`
	More           string `env:"MORE"`
}

// A vendorLoader reads the variables of one vendor.
type vendorLoader struct {
	*loader
	prefix  string
	enabled toggle
	mode    runner.Mode
}

// readVendor reads a vendor's own variables and decides whether it is on.
func readVendor[T any](l vendorLoader) (v T, enabled bool) {
	return read[T](l.loader, l.prefix), l.isOn(reflect.TypeFor[T]())
}

// credentials lists the required variables of a vendor's settings.
func (l *loader) credentials(settings reflect.Type, prefix string) (set credentials.Set) {
	for _, f := range fieldsIn(settings) {
		if f.Tag.Get("required") != "" {
			source := l.source(prefix+f.key, f.secret)
			set.Add(cmp.Or(source, prefix+f.key), source != "")
		}
	}
	return set
}

func (l vendorLoader) isOn(settings reflect.Type) (enabled bool) {
	set := l.credentials(settings, l.prefix)
	switch state := set.State(l.enabled == on, l.mode == runner.ModeQueue); {
	case l.enabled == off, state == credentials.Off:
	case state == credentials.Partial:
		for _, name := range set.Missing {
			l.fail(name, "must be set along with %s, unless %sENABLED is false", list(set.Given, "and"), l.prefix)
		}
	case state == credentials.Absent:
		l.fail(l.prefix+"ENABLED", "needs %s: only a process that queues for a worker can do without them", list(set.Missing, "and"))
	default:
		enabled = true
	}
	i := slices.IndexFunc(l.variables, func(v Variable) bool { return v.Name == l.prefix+"ENABLED" })
	l.variables[i].Value = string(off)
	if enabled {
		l.variables[i].Value = string(on)
	}
	return enabled
}

func (c *Config) loadVendors(l *loader, s *services) {
	for _, v := range vendors {
		c.loadVendor(l, s, v)
	}
}

// loadVendor reads all the variables of a vendor. If none is set, the list of
// variables keeps only that it is off.
func (c *Config) loadVendor(l *loader, s *services, v vendor) {
	name, first := capitals(v.service), len(l.variables)
	prefix := appPrefix + name + "_"
	v.load(vendorLoader{l, prefix, s.load(l, name).lane.Enabled, c.Runner.Mode}, c)
	if types := read[eventVars](l, prefix).Events; types != nil {
		if c.Events == nil {
			c.Events = map[string][]event.Type{}
		}
		c.Events[v.service] = types
	}
	if !slices.ContainsFunc(l.variables[first:], Variable.isSet) {
		l.variables = append(l.variables[:first], Variable{Name: prefix + "ENABLED", Value: string(off)})
	}
}
