package segment

import (
	"cmp"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/event"
)

func isYes(choice gjson.Result) bool {
	return slices.Contains([]string{"true", "1", "yes", "on", "granted"}, strings.ToLower(strings.TrimSpace(choice.String())))
}

// isNo takes "" for a no, since that is PHP's false as a string.
func isNo(choice gjson.Result) bool {
	return choice.Type != gjson.Null && choice.Type != gjson.JSON &&
		slices.Contains([]string{"false", "0", "no", "off", "denied", ""}, strings.ToLower(strings.TrimSpace(choice.String())))
}

// serviceOf returns the normal name of the service that a destination's name means.
func serviceOf(destination string) string {
	name := normal(destination)
	for start, service := range destinations {
		if strings.HasPrefix(name, start) {
			return service
		}
	}
	return name
}

// readIntegrations notes which services are withheld or asked for, and collects GA4's settings.
func (s *source) readIntegrations() {
	for object := range s.all(integrations) {
		for name, choice := range object.ForEach {
			if choice.Type == gjson.Null {
				continue
			}
			if s.withheld == nil {
				s.withheld = map[string]bool{}
			}
			service, refused := serviceOf(name.Str), isNo(choice) || isNo(choice.Get("enabled"))
			for _, meant := range [...]string{service, normal(name.Str)} { // A shop's own service may be named "facebook_offline".
				s.withheld[meant] = s.withheld[meant] || refused
			}
			if service == "ga4" {
				s.collect("integrations.ga4", choice)
			}
		}
	}
}

// Withholds reports whether the message's integrations keep it from a service. A choice
// for that service comes before one for all, and the message's before its batch's.
func (m *Message) Withholds(service string) bool {
	for _, name := range [...]string{normal(service), "all"} {
		for _, s := range [...]*source{m.own, m.batch} {
			if withheld, named := s.withheld[name]; named {
				return withheld
			}
		}
	}
	return false
}

// purposes holds the normal names of the consent categories that allow each purpose.
type purposes struct{ analytics, marketing []string }

func (c Config) purposes() purposes {
	names := func(list string) (names []string) {
		for name := range strings.SplitSeq(list, ",") {
			if name = normal(name); name != "" {
				names = append(names, name)
			}
		}
		return names
	}
	return purposes{
		analytics: names(cmp.Or(c.AnalyticsCategories, "Analytics,Performance,Statistics,C0002")),
		marketing: names(cmp.Or(c.MarketingCategories, "Advertising,Marketing,Targeting,C0004")),
	}
}

// readConsent reads the shopper's choices in each form that the clients have for them.
func (s *source) readConsent(p purposes) {
	s.consent.Analytics = s.answer(p.analytics, "analyticsstorage")
	s.consent.Marketing = s.answer(p.marketing, "adstorage", "aduserdata")
	for choice := range s.all(optOut) {
		s.consent.OptOut = s.consent.OptOut || isYes(choice)
	}
	for choice := range s.all(personalisation) {
		s.consent.OptOut = s.consent.OptOut || isNo(choice)
	}
	for options := range s.all(processingOptions) { // as [["LDU"],1,1000], ["LDU"] or true
		s.consent.LimitedDataUse = s.consent.LimitedDataUse || strings.Contains(options.Raw, "LDU") || isYes(options)
	}
	if ids := slices.Concat(s.ids(deniedIDs), s.ids(allowedIDs)); len(ids) > 0 {
		s.unknownCategories = !containsAny(ids, p.analytics) && !containsAny(ids, p.marketing)
	}
}

// answer returns the consent to a purpose, or nil if there is no word of it. One refused
// category refuses the purpose, and so does a list of choices that grants none. google
// holds the purpose's names in Google's consent mode, which can only refuse it.
func (s *source) answer(categories []string, google ...string) *bool {
	allowed := s.ids(allowedIDs)
	listed, granted, refused := len(allowed) > 0, containsAny(allowed, categories), containsAny(s.ids(deniedIDs), categories)
	for choices := range s.all(preferences) {
		listed = true
		for name, choice := range choices.ForEach {
			if slices.Contains(categories, normal(name.Str)) {
				granted, refused = granted || isYes(choice), refused || !isYes(choice)
			}
		}
	}
	for choices := range s.all(otherPreferences) {
		refused = refused || isNo(choices)
		for key, choice := range choices.ForEach {
			name := normal(key.Str)
			refused = refused || isNo(choice) && (slices.Contains(categories, name) || slices.Contains(google, name))
		}
	}
	if !listed && !refused {
		return nil
	}
	return new(granted && !refused)
}

// ids returns the normal names in a list, in a text with commas, or on either side of an object.
func (s *source) ids(at paths) (ids []string) {
	for given := range s.all(at) {
		for key, value := range given.ForEach {
			for id := range strings.SplitSeq(key.Str+","+text(value), ",") {
				if id = normal(id); id != "" {
					ids = append(ids, id)
				}
			}
		}
	}
	return ids
}

func containsAny(names, wanted []string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return slices.Contains(wanted, name) })
}

// consent joins the choices of the message and of its batch. A refusal in either holds.
func (m *Message) consent() event.Consent {
	stricter := func(a, b *bool) *bool {
		if a == nil || b != nil && !*b {
			return b
		}
		return a
	}
	own, batch := m.own.consent, m.batch.consent
	return event.Consent{
		Analytics: stricter(own.Analytics, batch.Analytics), Marketing: stricter(own.Marketing, batch.Marketing),
		LimitedDataUse: own.LimitedDataUse || batch.LimitedDataUse, OptOut: own.OptOut || batch.OptOut,
	}
}
