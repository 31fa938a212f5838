# What `hitlane cache-config nginx --stripes 8Mi` prints, unchanged.
apiVersion: v1
kind: ConfigMap
metadata:
  name: models-stripes
data:
  hitlane-http.conf: |
    # Stripes for Hitlane, from `hitlane cache-config nginx --stripes`. This part goes in `http`.

    # Only a sidecar's request for a stripe is sliced. All else is stored whole.
    map $http_hitlane_stripe $hitlane_striped {
      ""      "";
      default yes;
    }
    # For the key. No URL has a space, so none can pass for another's stripe.
    map $hitlane_striped $hitlane_stripe {
      volatile;
      yes " $slice_range$hitlane_unkeyed";
    }
    # A request has no cache status while its key is made. With a key that lacks $hitlane_stripe this is
    # first read later, and nothing is sliced.
    map $upstream_cache_status $hitlane_unkeyed {
      ""      "";
      default -unkeyed;
    }
    map $hitlane_striped$hitlane_unkeyed $hitlane_stripe_range {
      volatile;
      yes $slice_range;
    }
    map $hitlane_striped $hitlane_stripe_stored {
      volatile;
      yes "nginx $hitlane_stripe_range $upstream_http_content_range";
    }
    map $http_hitlane_stripe_step $hitlane_stripe_refresh {
      refresh 1;
    }

  hitlane-server.conf: |
    # Stripes for Hitlane, from `hitlane cache-config nginx --stripes`. This part goes in `server`.
    # You must end proxy_cache_key, and the key of any proxy_cache_purge, with $hitlane_stripe.
    # Name 206 beside 200 in any proxy_cache_valid, and turn proxy_cache_lock on.

    slice 8192k;

  hitlane-location.conf: |
    # Stripes for Hitlane, from `hitlane cache-config nginx --stripes`. This part goes in each `location` that
    # proxies. That then inherits no proxy_set_header, add_header or proxy_cache_bypass, so repeat yours in it.

    proxy_set_header Range $hitlane_stripe_range;
    proxy_set_header Hitlane-Stripe "";
    proxy_set_header Hitlane-Stripe-Step "";
    proxy_cache_bypass $hitlane_stripe_refresh;
    add_header Hitlane-Stripe $hitlane_stripe_stored;

