package event

import (
	"bytes"
	"strings"
)

// IsCrawler reports whether the user agent is that of a search engine, a link
// preview, a cache warmer, a monitor or another robot that says what it is. HTTP libraries,
// webhooks and an empty user agent do not count, since real purchases come by them.
func (v Visitor) IsCrawler() bool {
	agent := v.UserAgent
	if strings.Contains(agent, "+http") { // by custom, where a robot is described
		return !strings.Contains(strings.ToLower(agent), "webhook")
	}
	if strings.HasPrefix(agent, "WhatsApp/") { // its link preview; its own browser begins with Mozilla
		return true
	}
	// One pass over the words costs a fraction of a search for each name.
	word := make([]byte, 0, 64)
	for i := range len(agent) {
		if lower := agent[i] | 0x20; 'a' <= lower && lower <= 'z' {
			word = append(word, lower)
			continue
		}
		if len(word) > 0 && isRobotWord(word) {
			return true
		}
		word = word[:0]
	}
	return isRobotWord(word)
}

func isRobotWord(word []byte) bool {
	switch string(word) {
	case "cubot": // a make of phone
		return false
	case "archiver", "bingpreview", "externalagent", "externalfetcher", "facebookcatalog",
		"facebookexternalhit", "feedfetcher", "googleother", "gtmetrix", "inspectiontool",
		"lighthouse", "mediapartners", "pingdom", "scrapy", "slurp", "statuscake",
		"embedly", "iframely", "skypeuripreview", "vkshare", "mastodon", // link previews
		"lscache", "preload", "preloader", "cachewarmer", "warmer", "warmup": // cache warmers
		return true
	}
	return bytes.HasSuffix(word, []byte("bot")) ||
		bytes.HasSuffix(word, []byte("spider")) ||
		bytes.HasSuffix(word, []byte("crawler"))
}
