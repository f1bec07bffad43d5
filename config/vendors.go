package config

import (
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/advisable"
	"github.com/postlude-dev/postlude/integrations/manago"
	"github.com/postlude-dev/postlude/integrations/matomo"
	"github.com/postlude-dev/postlude/integrations/meta"
	"github.com/postlude-dev/postlude/integrations/projectagora"
	"github.com/postlude-dev/postlude/internal/credentials"
	"github.com/postlude-dev/postlude/internal/envconfig"
	"github.com/postlude-dev/postlude/internal/envname"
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
		URL           webURL            `env:"URL" required:"true"`
		ClientID      string            `env:"CLIENT_ID" required:"true"`
		APISecret     string            `env:"API_SECRET" required:"true" secret:"true"`
		Owner         string            `env:"OWNER" required:"true"`
		APIKey        string            `env:"API_KEY" secret:"true" unset:"random"`
		Location      string            `env:"LOCATION"`
		ShopName      string            `env:"SHOP_NAME" unset:"the location"`
		LookupTimeout envconfig.Seconds `env:"LOOKUP_TIMEOUT_SECONDS" unset:"1"`
	}](l); enabled {
		c.Manago = manago.Config{
			Enabled: true, URL: string(v.URL), ClientID: v.ClientID, APISecret: v.APISecret, Owner: v.Owner,
			APIKey: v.APIKey, Location: v.Location, ShopName: v.ShopName, LookupTimeout: time.Duration(v.LookupTimeout),
		}
	}
}

func loadProjectAgora(l vendorLoader, c *Config) {
	if v, enabled := readVendor[struct {
		URL           webURL            `env:"URL" required:"true"`
		APIKey        string            `env:"API_KEY" required:"true" secret:"true"`
		CatalogID     string            `env:"CATALOG_ID" required:"true"`
		TeamID        string            `env:"TEAM_ID"`
		GTINPrefix    string            `env:"GTIN_PREFIX"`
		LookupTimeout envconfig.Seconds `env:"LOOKUP_TIMEOUT_SECONDS" unset:"0.5"`
	}](l); enabled {
		c.ProjectAgora = projectagora.Config{
			Enabled: true, URL: string(v.URL), APIKey: v.APIKey, CatalogID: v.CatalogID,
			TeamID: v.TeamID, GTINPrefix: v.GTINPrefix, LookupTimeout: time.Duration(v.LookupTimeout),
		}
	}
}

func loadAdvisable(l vendorLoader, c *Config) {
	if envconfig.Read[struct {
		ForceDisable envconfig.Toggle `env:"FORCE_DISABLE" envDefault:"false"`
	}](l.Loader, envname.Capitals(advisable.Service)+"_").ForceDisable == envconfig.On {
		l.enabled = envconfig.Off
	}
	v, enabled := readVendor[struct {
		URL             webURL            `env:"URL" required:"true"`
		AppID           string            `env:"APP_ID" required:"true"`
		AppSecret       string            `env:"APP_SECRET" required:"true" secret:"true"`
		AppIDHeader     string            `env:"APP_ID_HEADER" unset:"app_id"`
		AppSecretHeader string            `env:"APP_SECRET_HEADER" unset:"app_secret"`
		LookupTimeout   envconfig.Seconds `env:"LOOKUP_TIMEOUT_SECONDS" unset:"1"`
	}](l)
	paths := envconfig.Read[advisablePaths](l.Loader, l.prefix+"PATH_")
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
	enabled envconfig.Toggle
	mode    runner.Mode
}

// readVendor reads a vendor's own variables and decides whether it is on.
func readVendor[T any](l vendorLoader) (v T, enabled bool) {
	return envconfig.Read[T](l.Loader, l.prefix), l.isOn(reflect.TypeFor[T]())
}

func (l vendorLoader) isOn(settings reflect.Type) (enabled bool) {
	set := l.Credentials(settings, l.prefix)
	switch state := set.State(l.enabled == envconfig.On, l.mode == runner.ModeQueue); {
	case l.enabled == envconfig.Off, state == credentials.Off:
	case state == credentials.Partial:
		for _, name := range set.Missing {
			l.Fail(name, "must be set along with %s, unless %sENABLED is false", envconfig.List(set.Given, "and"), l.prefix)
		}
	case state == credentials.Absent:
		l.Fail(l.prefix+"ENABLED", "needs %s: only a process that queues for a worker can do without them", envconfig.List(set.Missing, "and"))
	default:
		enabled = true
	}
	i := slices.IndexFunc(l.Variables, func(v envconfig.Variable) bool { return v.Name == l.prefix+"ENABLED" })
	l.Variables[i].Value = string(envconfig.Off)
	if enabled {
		l.Variables[i].Value = string(envconfig.On)
	}
	return enabled
}

func (c *Config) loadVendors(l *loader) {
	for _, v := range vendors {
		c.loadVendor(l, v)
	}
}

// loadVendor reads all the variables of a vendor. If none is set, the list of
// variables keeps only that it is off.
func (c *Config) loadVendor(l *loader, v vendor) {
	prefix, first := envname.Prefix(v.service), len(l.Variables)
	v.load(vendorLoader{l, prefix, l.Service(v.service), c.Runner.Mode}, c)
	if types := envconfig.Read[eventVars](l.Loader, prefix).Events; types != nil {
		if c.Events == nil {
			c.Events = map[string][]event.Type{}
		}
		c.Events[v.service] = types
	}
	if !slices.ContainsFunc(l.Variables[first:], isSet) {
		l.Variables = append(l.Variables[:first], envconfig.Variable{Name: prefix + "ENABLED", Value: string(envconfig.Off)})
	}
}

// isSet reports whether a value is neither a default nor inherited.
func isSet(v envconfig.Variable) bool { return strings.HasPrefix(v.Source, v.Name) }
