package demo

import (
	"context"
	"crypto/rand"
	"fmt"
	"html"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	shoppersAtOnce = 2
	userAgent      = "Mozilla/5.0 (X11; Linux x86_64; rv:120.0) Gecko/20100101 Firefox/120.0"
)

var (
	adLink             = regexp.MustCompile(`href="(/sponsored/[^"]+)"`)
	recommendationLink = regexp.MustCompile(`href="(/products/[^"]+\?rec=[^"]+)"`)
	productLink        = regexp.MustCompile(`href="(/products/[^"?]+)"`)
	hiddenField        = regexp.MustCompile(`type="hidden" name="(\w+)" value="([^"]*)"`)
)

// visits is what some shoppers did and saw.
type visits struct {
	shoppers, ads, clicks, recommendations int
	pageTimes                              []time.Duration
}

// shop sends n shoppers through the shop, each of whom buys one product.
func (s *Stage) shop(ctx context.Context, n int) (visits, error) {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(shoppersAtOnce)
	shoppers := make([]shopper, n)
	for i := range shoppers {
		jar, _ := cookiejar.New(nil) // never fails
		shoppers[i] = shopper{shopURL: s.shopURL, client: &http.Client{Transport: s.transport, Jar: jar}}
		group.Go(func() error { return shoppers[i].buy(ctx, i) })
	}
	if err := group.Wait(); err != nil {
		return visits{}, err
	}

	all := visits{shoppers: n}
	for _, sh := range shoppers {
		all.ads += sh.ads
		all.clicks += sh.clicks
		all.recommendations += sh.recommendations
		all.pageTimes = append(all.pageTimes, sh.pageTimes...)
	}
	return all, nil
}

// speed sums up how long the pages took.
func (v visits) speed() string {
	times := slices.Sorted(slices.Values(v.pageTimes))
	return fmt.Sprintf("median page %.1f ms, slowest %.0f ms", times[len(times)/2].Seconds()*1000, times[len(times)-1].Seconds()*1000)
}

// shopper is one browser.
type shopper struct {
	visits
	shopURL string
	client  *http.Client
}

// buy goes from the home page by way of a search and a product to an order.
// By its number, a shopper follows an ad, a recommendation or neither.
func (sh *shopper) buy(ctx context.Context, number int) error {
	home, err := sh.open(ctx, "/", nil)
	if err != nil {
		return err
	}
	results, err := sh.open(ctx, "/search?q="+[]string{"tea", "coffee"}[number%2], nil)
	if err != nil {
		return err
	}
	liked := []*regexp.Regexp{adLink, recommendationLink, productLink}[number%3]
	link := liked.FindStringSubmatch(results + home)
	if link == nil { // its vendor is down
		link = productLink.FindStringSubmatch(home)
	} else if liked == adLink {
		sh.clicks++
	}
	product, err := sh.open(ctx, html.UnescapeString(link[1]), nil)
	if err != nil {
		return err
	}

	form := url.Values{}
	for _, field := range hiddenField.FindAllStringSubmatch(product, -1) {
		form.Set(field[1], html.UnescapeString(field[2]))
	}
	if _, err := sh.open(ctx, "/cart", form); err != nil {
		return err
	}
	_, err = sh.open(ctx, "/orders", url.Values{
		"first_name": {"Test"}, "last_name": {"Shopper"}, "email": {strings.ToLower(rand.Text()) + "@mail.example"},
	})
	return err
}

// open gets a page, or posts form to it, follows redirects and returns the HTML.
func (sh *shopper) open(ctx context.Context, path string, form url.Values) (string, error) {
	method := http.MethodGet
	if form != nil {
		method = http.MethodPost
	}
	req, err := http.NewRequestWithContext(ctx, method, sh.shopURL+path, strings.NewReader(form.Encode()))
	if err != nil {
		return "", err
	}
	req.Header.Set("User-Agent", userAgent)
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")

	start := time.Now()
	resp, err := sh.client.Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return "", err
	}
	if resp.StatusCode != http.StatusOK {
		return "", fmt.Errorf("%s %s: %s", method, path, resp.Status)
	}
	sh.pageTimes = append(sh.pageTimes, time.Since(start))
	sh.ads += len(adLink.FindAll(body, -1))
	sh.recommendations += len(recommendationLink.FindAll(body, -1))
	return string(body), nil
}
